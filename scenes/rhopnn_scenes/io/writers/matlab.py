"""MATLAB files, with the cube as `I_MS` (rows, columns, bands), as the toolbox saves its results.

They are version 5, or version 7.3 past 2 GiB. In both, a large variable is one run of bytes in the
file, so its bands can be written one by one.
"""

import struct
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from scipy import io

from rhopnn_runtime.text import one_line
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.readers.matlab import FUSED
from rhopnn_scenes.io.writers.base import RawWriter

Large = Mapping[str, tuple[tuple[int, ...], np.dtype]]  # shapes in MATLAB's order, and types

_LARGEST_VERSION_5 = 2**31 - (4 << 20)
_HDF5_HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_CLASS_NAMES = {"float64": "double", "float32": "single"}
# MATLAB's array class and data type codes.
_CODES = {
    "f8": (6, 9), "f4": (7, 7), "i1": (8, 1), "u1": (9, 2), "i2": (10, 3),
    "u2": (11, 4), "i4": (12, 5), "u4": (13, 6), "i8": (14, 12), "u8": (15, 13),
}  # fmt: skip
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def _size(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return int(np.prod(shape)) * dtype.itemsize


def create_mat(path: Path, small: Mapping[str, object], large: Large) -> dict[str, int]:
    """Writes the small variables, makes room for the large ones, and returns where those start."""
    if sum(_size(*variable) for variable in large.values()) > _LARGEST_VERSION_5:
        return _create_hdf5(path, small, large)
    starts = {}
    with path.open("wb") as file:
        io.savemat(file, small)  # it cannot stream, so the large elements are appended here
        for name, (shape, dtype) in large.items():
            (array_class, data_type), size = _CODES[dtype.str[1:]], _size(shape, dtype)
            fields = (
                _element(_UINT32, struct.pack("<2I", array_class, 0))
                + _element(_INT32, struct.pack(f"<{len(shape)}i", *shape))
                + _element(_INT8, name.encode())
                + struct.pack("<2I", data_type, size)
            )
            padded = size + -size % 8
            file.write(struct.pack("<2I", _MATRIX, len(fields) + padded) + fields)
            starts[name] = file.tell()
            file.truncate(file.seek(padded, 1))
    return starts


def _create_hdf5(path: Path, small: Mapping[str, object], large: Large) -> dict[str, int]:
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in small.items():
            text = isinstance(value, str)
            array = (
                np.frombuffer(str(value).encode("utf-16-le"), "<u2") if text else np.array(value)
            )
            file[name] = np.atleast_2d(array).T
            if text:
                file[name].attrs.update(
                    MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2)
                )
        for name, (shape, dtype) in large.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shape[::-1], dtype.newbyteorder("<"), dcpl=early)
        for item in file.values():
            kind = item.attrs.get("MATLAB_class") or _CLASS_NAMES.get(
                item.dtype.name, item.dtype.name
            )
            item.attrs["MATLAB_class"] = np.bytes_(kind)
        starts = {name: file[name].id.get_offset() for name in large}
    with path.open("r+b") as raw:
        raw.write(_HDF5_HEADER)
    return starts


class MatWriter(RawWriter):
    suffixes = (".mat",)
    order = "F"

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        super().__init__(path, layout, options)
        held = {"control points": layout.gcps and not layout.transform, "RPCs": layout.rpcs}
        self.lost = [name for name, present in held.items() if present]
        self._start: int | None = None

    @property
    def start(self) -> int:
        if self._start is None:  # the file is that of an interrupted run
            if h5py.is_hdf5(self.path):
                with h5py.File(self.path) as file:
                    self._start = int(file[FUSED].id.get_offset())
            else:
                self._start = self.path.stat().st_size - self.disk_bytes() - -self.disk_bytes() % 8
        return self._start

    def create(self) -> None:
        cube = (*self.layout.shape, self.layout.count), self.layout.dtype
        self._start = create_mat(self.path, small_variables(self.layout), {FUSED: cube})[FUSED]


def small_variables(layout: Raster) -> dict[str, object]:
    """What rhopnn_scenes.io.readers.matlab reads besides the images."""
    bands = layout.bands
    variables: dict[str, object] = {key.lower(): text for key, text in layout.tags.items()}
    for name, values, default in (
        ("wavelengths", [band.wavelength or 0 for band in bands], 0),
        ("fwhm", [band.fwhm or 0 for band in bands], 0),
        ("band_scales", [band.scale for band in bands], 1),
        ("band_offsets", [band.offset for band in bands], 0),
        ("bbl", [band.good for band in bands], True),
    ):
        if any(value != default for value in values):
            variables[name] = np.array([values], float)
    for name, lines in (
        ("band_names", [b.name for b in bands]),
        ("band_units", [b.unit for b in bands]),
    ):
        if any(lines):
            variables[name] = "\n".join(map(one_line, lines))
    if layout.nodata is not None:
        variables["nodata"] = float(layout.nodata)
    if layout.transform:
        variables["geotransform"] = np.array([layout.transform.to_gdal()])
    if layout.crs:
        variables["crs_wkt"] = layout.crs.wkt
    return variables
