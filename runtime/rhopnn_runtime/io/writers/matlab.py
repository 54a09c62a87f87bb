"""MATLAB v5, with the cube as `I_MS` (rows, columns, bands), as the toolbox saves its results.

scipy writes the small variables. It cannot stream, so the cube's element is appended here.
"""

import struct
from io import BytesIO
from pathlib import Path

import numpy as np
from scipy import io

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.io.readers.matlab import FUSED
from rhopnn_runtime.io.writers.base import RawWriter

_LARGEST_VARIABLE = 2**31 - 128
# MATLAB's array class and data type codes.
_CODES = {
    "f8": (6, 9), "f4": (7, 7), "i1": (8, 1), "u1": (9, 2), "i2": (10, 3),
    "u2": (11, 4), "i4": (12, 5), "u4": (13, 6), "i8": (14, 12), "u8": (15, 13),
}  # fmt: skip
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def check_variable_size(path: Path, size: int) -> None:
    if size > _LARGEST_VARIABLE:
        raise InputError(
            f"{path}: a .mat variable holds 2 GiB, and this cube has {size / 2**30:.1f}; "
            "use --bands or --bounds, or for a sharpened cube .tif or .hdr"
        )


class MatWriter(RawWriter):
    suffixes = (".mat",)
    order = "F"

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        super().__init__(path, layout, options)
        held = {"control points": layout.gcps and not layout.transform, "RPCs": layout.rpcs}
        self.lost = [name for name, present in held.items() if present]
        size = self.disk_bytes()
        check_variable_size(path, size)
        array_class, data_type = _CODES[layout.dtype.str[1:]]
        fields = (
            _element(_UINT32, struct.pack("<2I", array_class, 0))
            + _element(_INT32, struct.pack("<3i", *layout.shape, layout.count))
            + _element(_INT8, FUSED.encode())
            + struct.pack("<2I", data_type, size)
        )
        self._padded = size + -size % 8
        small = BytesIO()
        io.savemat(small, small_variables(layout))
        self._head = (
            small.getvalue() + struct.pack("<2I", _MATRIX, len(fields) + self._padded) + fields
        )
        self.start = len(self._head)

    def create(self) -> None:
        with self.path.open("wb") as file:
            file.write(self._head)
            file.truncate(self.start + self._padded)


def small_variables(layout: Raster) -> dict[str, object]:
    """What rhopnn_runtime.io.readers.matlab reads besides the images."""
    bands = layout.bands
    variables: dict[str, object] = {key.lower(): text for key, text in layout.tags.items()}
    for name, values, default in (
        ("wavelengths", [band.wavelength or 0 for band in bands], 0),
        ("fwhm", [band.fwhm or 0 for band in bands], 0),
        ("band_scales", [band.scale for band in bands], 1),
        ("band_offsets", [band.offset for band in bands], 0),
    ):
        if any(value != default for value in values):
            variables[name] = np.array([values], float)
    if layout.nodata is not None:
        variables["nodata"] = float(layout.nodata)
    if layout.transform:
        variables["geotransform"] = np.array([layout.transform.to_gdal()])
    if layout.crs:
        variables["crs_wkt"] = layout.crs.wkt
    return variables
