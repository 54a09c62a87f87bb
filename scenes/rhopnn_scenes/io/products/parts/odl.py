"""Reads the `KEY = VALUE` text of USGS's MTL files and of HDF-EOS's structural metadata."""

import re
from pathlib import Path

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.decoding import decode

_LARGEST = 16 << 20
_FIELD = re.compile(r"^[^\S\n]*(\w+)[^\S\n]*=(.*)$", re.M)


def parse_odl(text: str) -> dict[str, str]:
    """Keys are in capitals. The first value counts, since a Level-2 file repeats its Level-1's."""
    pairs = reversed(_FIELD.findall(text))
    return {key.upper(): value.strip().strip("\"'") for key, value in pairs}


def read_odl(path: Path) -> dict[str, str]:
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path}: is too large for a product's metadata; name the right file")
    text = decode(path.read_bytes(), path)
    marks = re.findall(r"^\s*(END_)?GROUP\s*=", text, re.M | re.I)
    if not marks or 2 * marks.count("") != len(marks):
        raise InputError(f"{path}: is cut short, or is no MTL file; get a fresh copy")
    return parse_odl(text)
