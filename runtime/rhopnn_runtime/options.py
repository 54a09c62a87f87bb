"""The words and sizes that options accept, the default first. `--help` needs them."""

import re
from numbers import Integral
from typing import TYPE_CHECKING, Any

from rhopnn_runtime.errors import InputError

if TYPE_CHECKING:
    import numpy as np

BACKENDS = ("auto", "tensorrt", "onnxruntime", "torch", "fft")
PRECISIONS = ("auto", "float32", "float16", "bfloat16")
DTYPES = (
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float32",
    "float64",
)
_SHORT_PRECISIONS = {"fp32": "float32", "fp16": "float16", "bf16": "bfloat16"}


def choice(name: str, value: object, allowed: tuple[str, ...]) -> str:
    """The first of `allowed` stands in for None."""
    word = allowed[0] if value is None else str(value).lower()
    word = _SHORT_PRECISIONS.get(word, word)
    if word not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    return word


def device_name(value: object) -> str:
    word = "auto" if value is None else str(value).lower()
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,2})?", word):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {value!r}")
    return word


def size_in_bytes(value: object) -> int:
    """From a number of bytes, or from a text such as 1.5G, 800MB or 2GiB."""
    found = re.fullmatch(
        r"\s*(\d{1,15}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(value).lower()
    )
    if not found:
        raise InputError(f"--max-memory must be a size such as 1.5G or 800M, not {value!r}")
    power = " kmgt".index(found[2] or " ")
    return round(float(found[1]) * (1024 if found[3] else 1000) ** power)


def whole_number(name: str, value: object, least: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)


def pixel_type(value: Any) -> "np.dtype | None":
    """From a name, or from anything that NumPy takes for a type."""
    import numpy as np  # `--help` does without it

    if value is None:
        return None
    return np.dtype(
        choice("dtype", value if isinstance(value, str) else np.dtype(value).name, DTYPES)
    )
