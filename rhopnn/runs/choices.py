"""The words that options accept, the default first. `--help` needs them, so this imports little."""

import os
import re
from pathlib import Path

from rhopnn_runtime.errors import InputError

PathLike = str | os.PathLike[str]

METHODS = ("rho-pnn", "exp", "glp-fs", "local-gain")
BACKENDS = ("auto", "tensorrt", "onnxruntime", "torch", "fft")
PRECISIONS = ("auto", "float32", "float16", "bfloat16")
FORMATS = ("auto", "tif", "cog", "vrt")
BUNDLE_PRECISIONS = ("float32", "float16")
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
_SMALLEST_TILE, _LARGEST_TILE = 16, 4096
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


def as_path(value: PathLike | None) -> Path | None:
    return None if value is None else Path(value)


def size_in_bytes(value: object) -> int:
    """From a number of bytes, or from a text such as 1.5G, 800MB or 2GiB."""
    found = re.fullmatch(
        r"\s*(\d{1,15}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(value).lower()
    )
    if not found:
        raise InputError(f"--max-memory must be a size such as 1.5G or 800M, not {value!r}")
    power = " kmgt".index(found[2] or " ")
    return round(float(found[1]) * (1024 if found[3] else 1000) ** power)


def tile_side(value: object) -> int | None:
    if value is None:
        return None
    if not (str(value).isdecimal() and _SMALLEST_TILE <= int(str(value)) <= _LARGEST_TILE):
        raise InputError(
            f"--tile-size must be from {_SMALLEST_TILE} to {_LARGEST_TILE} pixels, not {value!r}"
        )
    return int(str(value))
