"""Opens any supported input as rasters, reading no more than its header where the format allows."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.encoding import can_hold
from rhopnn_runtime.image.raster import Product, Raster, from_array, stacked
from rhopnn_runtime.image.windows import Shape
from rhopnn_runtime.io.envi_header import find_header
from rhopnn_runtime.io.gdal_access import same_crs
from rhopnn_runtime.io.products import open_delivered
from rhopnn_runtime.io.readers.emit import is_emit, open_emit
from rhopnn_runtime.io.readers.envi import data_file, open_envi, with_sidecar_header
from rhopnn_runtime.io.readers.gdal import open_gdal
from rhopnn_runtime.io.readers.hdf import is_hdf, list_variables, open_hdf
from rhopnn_runtime.io.readers.matlab import FUSED, HS, PAN, open_mat_product, open_mat_raster
from rhopnn_runtime.io.readers.neon import neon_cube, open_neon
from rhopnn_runtime.io.readers.npy import open_npy
from rhopnn_runtime.io.readers.prisma import is_prisma, open_prisma
from rhopnn_runtime.io.readers.xarrays import is_xarray, open_data_array
from rhopnn_runtime.io.spectral import with_wavelengths_from_names

PathLike = str | os.PathLike[str]
Source = PathLike | np.ndarray  # or an xarray.DataArray
Sources = Source | Sequence[Source]

_GDAL_NAME = re.compile(r"/vsi|[A-Z][A-Z0-9_]+:")
# As in scene.nc:reflectance, or GDAL's NETCDF:"scene.nc":reflectance.
_VARIABLE = re.compile(r'(?:(?:NETCDF|HDF5):)?"?(.+?)"?:([^:"]+)', re.I)
_OWN_FORMATS = (".tif", ".tiff", ".vrt", ".jp2", ".png", ".jpg", ".jpeg")


def open_raster(
    source: Source, label: str, variable: str = FUSED, guide_shape: Shape | None = None
) -> Raster:
    """One image. `label` names an array, and `variable` picks from a .mat file."""
    opened = _open(source, label, variable, guide_shape)
    if isinstance(opened, list):
        raise InputError(f"{source}: a Sentinel-2 product can only be a guide; give it with --pan")
    if opened.guide:
        raise InputError(f"{source}: a PRISMA product can only be the HS input; it has its own PAN")
    return opened.hs


def open_product(sources: Sources, guide_shape: Shape | None = None) -> Product:
    """The HS input, with the guide and the truth that it may hold."""
    given = listed(sources)
    if not given:
        raise InputError("no HS input was given")
    if len(given) > 1:
        return Product(_stack([open_raster(one, "HS", guide_shape=guide_shape) for one in given]))
    opened = _open(given[0], "HS", HS, guide_shape)
    if isinstance(opened, list):
        raise InputError(
            f"{given[0]}: a Sentinel-2 product can only be a guide; give it with --pan"
        )
    return opened


def open_any(source: Source) -> Product:
    """What a file holds, whatever its role. Of a Sentinel-2 product, that is its finest bands."""
    opened = _open(source, "HS", HS, None)
    if isinstance(opened, list):
        return Product(stacked([band for band in opened if band.shape == opened[0].shape]))
    return opened


def open_guide(sources: Sources | None) -> list[Raster]:
    """The sharp images: one or more, each with any number of bands."""
    rasters = []
    for source in [] if sources is None else listed(sources):
        # A picture in memory usually has its colours last.
        if isinstance(source, np.ndarray) and source.ndim == 3 and source.shape[2] < len(source):
            source = source.transpose(2, 0, 1)
        opened = _open(source, "PAN", PAN, None)
        rasters += opened if isinstance(opened, list) else [opened.guide or opened.hs]
    return _sharing_nodata(rasters)


def listed(sources: Sources) -> list[Source]:
    if not isinstance(sources, Sequence) or isinstance(sources, str):
        return [sources]
    return list(sources)


def _open(
    source: Source, label: str, role: str, guide_shape: Shape | None
) -> Product | list[Raster]:
    if is_xarray(source):
        opened = Product(open_data_array(source, f"the {label} array", guide_shape))
    elif not isinstance(source, str | os.PathLike):
        return Product(from_array(np.asanyarray(source), f"the {label} array"))
    elif not (path := Path(source)).exists():
        opened = Product(_open_by_name(os.fspath(source), guide_shape))
    else:
        _check_readable(path)
        open_file = partial(_open_file, role=role, guide_shape=guide_shape)
        found = open_delivered(path, open_file) or open_file(path)
        if isinstance(found, list):
            return found
        opened = found
    if role == PAN:
        return opened
    cube = opened.hs
    return replace(
        opened, hs=replace(cube, bands=with_wavelengths_from_names(cube.name, cube.bands))
    )


def _check_readable(path: Path) -> None:
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        raise InputError(f"{path}: is not a readable file; check its permissions")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: is empty; copy or download it again")


def _open_by_name(name: str, guide_shape: Shape | None) -> Raster:
    """A variable of a file, or something that only GDAL can find."""
    match = _VARIABLE.fullmatch(name)
    if match and (path := Path(match[1])).is_file():
        if path.suffix.lower() == ".mat":
            return open_mat_raster(path, match[2], guide_shape, exactly=True)
        if is_hdf(path):
            return open_hdf(path, match[2], guide_shape)
    if not _GDAL_NAME.match(name):
        raise InputError(f"{name}: no such file; check the path")
    return open_gdal(name)


def _open_file(path: Path, role: str, guide_shape: Shape | None) -> Product:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        if role == HS:
            return open_mat_product(path, guide_shape)
        return Product(open_mat_raster(path, role, guide_shape))
    if suffix == ".npy":
        return Product(open_npy(path, guide_shape, role == PAN))
    if is_prisma(path):
        return open_prisma(path)
    if is_hdf(path):
        variables, attrs = list_variables(path)
        if is_emit(variables):
            return open_emit(path, variables, attrs)
        key = neon_cube(variables)
        return Product(
            open_neon(path, key, variables) if key else open_hdf(path, None, guide_shape)
        )
    header = find_header(path)
    path = data_file(path) if path == header else path
    if header and path.suffix.lower() not in _OWN_FORMATS:
        return Product(open_envi(path, header))
    raster = open_gdal(str(path))
    return Product(with_sidecar_header(raster, path, header) if header else raster)


def _sharing_nodata(parts: Sequence[Raster]) -> list[Raster]:
    """Files of one set often declare their nodata value in only some of them."""
    declared = {
        p.dtype: (p.name, p.declared_nodata) for p in parts if p.declared_nodata is not None
    }
    result = []
    for part in parts:
        name, value = declared.get(part.dtype, ("", np.nan))
        if part.declared_nodata is None and not np.isnan(value) and can_hold(part.dtype, value):
            warn(f"{name} declares the nodata value {value:g}; using it for the whole set of files")
            part = replace(part, nodata=value)
        result.append(part)
    return result


def _stack(parts: Sequence[Raster]) -> Raster:
    first = parts[0]
    for part in parts:
        if part.shape != first.shape:
            raise InputError(
                f"{part.name} is {part.shape} pixels but {first.name} is {first.shape}; all HS "
                "files must share one grid, and each file of the guide goes after its own --pan"
            )
        grids = [tuple(raster.transform or [0] * 9) for raster in (part, first)]
        if not same_crs(part, first) or not np.allclose(
            grids[0], grids[1], rtol=1e-10, atol=1e-3 * abs(grids[1][0])
        ):
            raise InputError(
                f"{part.name} and {first.name} are not on the same map grid; warp one onto the "
                "other with gdalwarp"
            )
    return replace(stacked(_sharing_nodata(parts)), name=f"{first.name} and {len(parts) - 1} more")
