"""Opens any supported input as rasters, reading no more than its header where the format allows."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Product, Raster, from_array
from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_runtime.io.envi_header import find_header
from rhopnn_runtime.io.readers.envi import open_envi
from rhopnn_runtime.io.readers.gdal import open_gdal
from rhopnn_runtime.io.readers.matlab import FUSED, PAN, open_mat_product, open_mat_raster
from rhopnn_runtime.io.readers.npy import open_npy
from rhopnn_runtime.io.readers.prisma import is_prisma, open_prisma

PathLike = str | os.PathLike[str]
Source = PathLike | np.ndarray
Sources = Source | Sequence[Source]

_GDAL_NAME = re.compile(r"/vsi|[A-Z][A-Z0-9_]+:")  # as in NETCDF:"scene.nc":reflectance


def _existing(source: PathLike) -> Path | None:
    """The path, or None for a name that only GDAL understands."""
    path = Path(source)
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file in it")
    if not path.exists():
        if _GDAL_NAME.match(os.fspath(source)):
            return None
        raise InputError(f"{path}: no such file")
    if not path.is_file() or not os.access(path, os.R_OK):
        raise InputError(f"{path}: is not a readable file")
    if not path.stat().st_size:
        raise InputError(f"{path}: is empty")
    return path


def open_raster(
    source: Source, label: str, variable: str = FUSED, pan_shape: Shape | None = None
) -> Raster:
    """One image. `label` names an array, and `variable` picks from a .mat file."""
    if not isinstance(source, str | os.PathLike):
        return from_array(np.asanyarray(source), f"the {label} array")
    path = _existing(source)
    if path is None:
        return open_gdal(os.fspath(source))
    if path.suffix.lower() == ".mat":
        return open_mat_raster(path, variable, pan_shape)
    if path.suffix.lower() == ".npy":
        return open_npy(path, pan_shape, variable == PAN)
    if is_prisma(path):
        raise InputError(f"{path}: a PRISMA product can only be the HS input; it holds its own PAN")
    header = find_header(path)
    return open_envi(path, header) if header else open_gdal(str(path))


def _listed(sources: Sources) -> list[Source]:
    if not isinstance(sources, Sequence) or isinstance(sources, str):
        return [sources]
    return list(sources)


def open_guide(sources: Sources | None) -> list[Raster]:
    """The sharp images: one or more, each with any number of bands."""
    listed = [] if sources is None else _listed(sources)
    return [open_raster(_bands_first(source), "PAN", PAN) for source in listed]


def _bands_first(source: Source) -> Source:
    """A picture in memory usually has its colours last."""
    last = isinstance(source, np.ndarray) and source.ndim == 3 and source.shape[2] < len(source)
    return source.transpose(2, 0, 1) if last and isinstance(source, np.ndarray) else source


def open_product(sources: Sources, pan_shape: Shape | None = None) -> Product:
    """The HS input, with the PAN and the truth that it may hold."""
    listed = _listed(sources)
    if not listed:
        raise InputError("no HS input was given")
    if len(listed) > 1:
        return Product(
            _stack([open_raster(source, "HS", pan_shape=pan_shape) for source in listed])
        )
    (source,) = listed
    if isinstance(source, str | os.PathLike) and (path := _existing(source)):
        if path.suffix.lower() == ".mat":
            return open_mat_product(path, pan_shape)
        if is_prisma(path):
            return open_prisma(path)
    return Product(open_raster(source, "HS", pan_shape=pan_shape))


def _stack(parts: Sequence[Raster]) -> Raster:
    first = parts[0]
    for part in parts:
        if part.shape != first.shape:
            raise InputError(
                f"{part.name} is {part.shape} pixels but {first.name} is {first.shape}; all HS "
                "files must share one grid, and the PAN goes after --pan"
            )
        grids = [tuple(raster.transform or [0] * 9) for raster in (part, first)]
        if part.crs != first.crs or not np.allclose(
            grids[0], grids[1], rtol=1e-10, atol=1e-3 * abs(grids[1][0])
        ):
            raise InputError(f"{part.name} and {first.name} are not on the same map grid")
    dtype = np.result_type(*(part.dtype for part in parts))
    places = [(part, index) for part in parts for index in range(part.count)]

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        bands = (part.read([index], window) for part, index in map(places.__getitem__, indexes))
        return np.ma.concatenate([np.ma.MaskedArray(v.astype(dtype), ~valid) for v, valid in bands])

    fills = (part.declared_nodata for part in parts if part.declared_nodata is not None)
    return replace(
        first,
        name=f"{first.name} and {len(parts) - 1} more",
        dtype=dtype,
        bands=tuple(band for part in parts for band in part.bands),
        reader=read,
        nodata=None,
        fill=next(fills, None),
        files=tuple(file for part in parts for file in part.files),
    )
