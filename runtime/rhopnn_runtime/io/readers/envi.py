"""ENVI rasters: a text header, and the raw pixels beside it."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.raster import Raster, check_size
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.io.envi_georeferencing import read_georeferencing
from rhopnn_runtime.io.envi_header import Header, either_case
from rhopnn_runtime.io.provenance import FIELD_TAG

_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".sli")
_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}  # of (band, row, column), as stored


def _data_file(header: Path) -> Path:
    base = header.with_suffix("")
    found = {
        path.resolve(): path
        for suffix in _DATA_SUFFIXES
        for path in either_case(base, suffix)
        if path.is_file()
    }
    if len(found) != 1:
        problem = "several data files" if found else "no data file"
        raise InputError(f"{header}: has {problem} beside it; name the data file instead")
    return found.popitem()[1]


def open_envi(path: Path, header_path: Path) -> Raster:
    with reading(header_path, "an ENVI header"):
        header = Header(header_path)
        sizes = count, height, width = [header.whole(key) for key in ("bands", "lines", "samples")]
        check_size(header_path, count, (height, width))
        located = read_georeferencing(header)
    data = _data_file(header_path) if path == header_path else path
    interleave = header.fields.get("interleave", "bsq" if count == 1 else "").strip("\"'").lower()
    if interleave not in _AXES:
        raise InputError(f"{header_path}: interleave must be bsq, bil or bip, not {interleave!r}")
    if header.whole("file compression", 0):
        raise InputError(f"{data}: is compressed; gunzip it and remove `file compression`")
    stored, start, axes = header.dtype(), header.whole("header offset", 0), _AXES[interleave]
    needed, actual = start + count * height * width * stored.itemsize, data.stat().st_size
    if actual < needed:
        raise InputError(f"{data}: is truncated: its header calls for {needed} bytes, not {actual}")
    if actual > needed:
        warn(f"{data} has {actual} bytes, but its header describes only {needed}; check the header")
    dtype = stored.newbyteorder("=")

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        mapped = np.memmap(data, stored, "r", start, tuple(sizes[axis] for axis in axes))
        return np.array(
            mapped.transpose(np.argsort(axes))[(list(indexes), *window)], dtype, order="C"
        )

    tags = {
        "RHOPNN": unquote("".join(header.fields.get("rhopnn", "").split())),
        FIELD_TAG: unquote("".join(header.fields.get("rhopnn field", "").split())),
    }
    nodata = header.numbers("data ignore value", 1)
    return Raster(
        str(path),
        (height, width),
        dtype,
        header.bands(count),
        read,
        nodata=nodata[0] if nodata else None,
        **located,
        files=(data, header_path),
        tags={name: text for name, text in tags.items() if text},
    )
