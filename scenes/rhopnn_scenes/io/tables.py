"""A table of numbers, as NumPy, a spreadsheet or a person saves it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError, reading
from rhopnn_scenes.decoding import decode

_LARGEST_FILE = 64 << 20


def read_table(path: Path, what: str) -> Any:
    """An array from a .npy file, or else the rows of a text, each as a list of its cells."""
    if not path.is_file() or path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path}: no such file of {what}, or it is over 64 MiB; check the path")
    data = path.read_bytes()
    if data.startswith(b"\x93NUMPY"):
        with reading(path, "a NumPy array"):
            return np.load(path)
    text = re.sub(r"#.*", "", decode(data, path)).replace("−", "-")
    text = re.sub(r"\Asep=.\s", "", re.sub(r'"(-?\d+),(\d+)"', r"\1.\2", text)).replace('"', "")
    has_decimal_commas = ";" in text or ("\t" in text.strip() and not re.search(r",\s", text))
    if has_decimal_commas:
        text = text.replace(",", ".")
    elif re.search(r"\d,\d+ +-?\d", text):
        raise InputError(f"{path}: a comma may be a decimal one there; write 0.5 with a point")
    lines = (line.strip().rstrip(",;") for line in text.splitlines())
    return [_cells(line) for line in lines if line.strip(",; \t")]


def _cells(line: str) -> list[str]:
    """Spaces part numbers, but not the words of a heading such as "Band number, Centre (nm)"."""
    marked = re.split(r"\s*[,;\t]\s*", re.sub(r"\s*[(\[][^)\]]*[)\]]", "", line))
    is_text = len(marked) > 1 and re.search(r"[a-df-z]", line, re.I)
    return marked if is_text else [cell for some in marked for cell in some.split() or [""]]
