"""The words that options accept, the default first. `--help` needs them, so this imports little."""

import os
from pathlib import Path

from rhopnn_runtime.errors import InputError

PathLike = str | os.PathLike[str]

METHODS = ("rho-pnn", "exp", "glp-fs", "local-gain")
ALIGNMENTS = "guide", "cube"
FORMATS = ("auto", "tif", "cog", "vrt")
BUNDLE_PRECISIONS = ("float32", "float16")
_SMALLEST_TILE, _LARGEST_TILE = 16, 4096


def as_path(value: PathLike | None) -> Path | None:
    return None if value is None else Path(value)


def tile_side(value: object) -> int | None:
    if value is None:
        return None
    if not (str(value).isdecimal() and _SMALLEST_TILE <= int(str(value)) <= _LARGEST_TILE):
        raise InputError(
            f"--tile-size must be from {_SMALLEST_TILE} to {_LARGEST_TILE} pixels, not {value!r}"
        )
    return int(str(value))
