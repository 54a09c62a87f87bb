"""Zarr folders of version 2 or 3, with their dimensions named as xarray names them."""

import base64
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rhopnn_runtime.errors import MissingError
from rhopnn_scenes.io.readers.labelled.variables import Variable


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / n).is_file() for n in (".zgroup", ".zarray", "zarr.json"))


def list_zarr(path: Path) -> tuple[dict[str, Variable], dict[str, Any]]:
    try:
        import zarr  # slow to import
    except ImportError as error:  # on JetPack 6, where it must be compiled, it is optional
        raise MissingError(
            f"cannot import zarr ({error}); install it with: pip install zarr"
        ) from error

    root: Any = zarr.open(str(path.absolute()), mode="r")
    arrays = [(path.stem, root)] if hasattr(root, "dtype") else _arrays(root, "")
    return {key: _variable(key, array) for key, array in arrays}, dict(root.attrs)


def _arrays(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, array) for name, array in sorted(group.arrays()))
    for name, inner in group.groups():
        yield from _arrays(inner, f"{prefix}{name}/")


def _variable(key: str, array: Any) -> Variable:
    attrs = dict(array.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None)
    if dims and len(dims) > 1 and array.fill_value is not None:  # version 2, as xarray writes it
        attrs.setdefault("_FillValue", array.fill_value)
    elif isinstance(fill := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    dims = dims or getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = tuple(dim or "" for dim in dims or [""] * len(array.shape))
    short = key.rpartition("/")[2]
    return Variable(short, names, array.shape, array.dtype, attrs, lambda at: np.asarray(array[at]))
