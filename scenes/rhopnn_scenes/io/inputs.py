"""Opens any supported input as rasters, reading no more than its header where the format allows."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Product, Raster, from_array
from rhopnn_scenes.io.compact.reader import with_own_reader
from rhopnn_scenes.io.envi_header import find_header
from rhopnn_scenes.io.products.table import open_delivered
from rhopnn_scenes.io.readers.bands_last import with_rows_as_bands_undone
from rhopnn_scenes.io.readers.envi import data_file, open_envi, with_sidecar_header
from rhopnn_scenes.io.readers.gdal import open_gdal
from rhopnn_scenes.io.readers.hdf import is_hdf, open_hdf
from rhopnn_scenes.io.readers.matlab import FUSED, HS, PAN, open_mat_product, open_mat_raster
from rhopnn_scenes.io.readers.npy import open_npy
from rhopnn_scenes.io.readers.photos import upright, whole_pixels
from rhopnn_scenes.io.readers.stacks import sharing_nodata, stack_files
from rhopnn_scenes.io.readers.tiff import with_private_tags
from rhopnn_scenes.io.readers.xarrays import is_xarray, open_xarray
from rhopnn_scenes.io.readers.zarr_stores import is_zarr
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.io.spectral import with_wavelengths_from_names
from rhopnn_scenes.io.stac.documents import find_item
from rhopnn_scenes.io.stac.reader import open_item

PathLike = str | os.PathLike[str]
Source = PathLike | np.ndarray  # or an xarray.DataArray
Sources = Source | Sequence[Source]

_GDAL_NAME = re.compile(r"/vsi|[A-Z][A-Z0-9_]+:")
# As in scene.nc:reflectance, or GDAL's NETCDF:"scene.nc":reflectance.
_VARIABLE = re.compile(r'(?:(?:NETCDF|HDF5):)?"?(.+?)"?:([^:"]+)', re.I)
_SAMPLE = re.compile(r"(.+)#(\d{1,9})")  # as in test.h5#3, or test.h5:ms#3
_OWN_FORMATS = (".tif", ".tiff", ".vrt", ".jp2", ".png", ".jpg", ".jpeg")


def open_raster(
    source: Source, label: str, variable: str = FUSED, guide_shape: Shape | None = None
) -> Raster:
    """One image. `label` names an array, and `variable` picks from a .mat file."""
    return _of_brightness(open_values(source, label, variable, guide_shape))


def open_values(
    source: Source, label: str, variable: str = FUSED, guide_shape: Shape | None = None
) -> Raster:
    """The same for an image whose values may be classes."""
    opened = _not_only_a_guide(source, _open(source, label, variable, guide_shape))
    if opened.guide:
        raise InputError(
            f"{source}: a {opened.name} product can only be the HS input; it has its own PAN"
        )
    return opened.hs


def _of_brightness(raster: Raster) -> Raster:
    if raster.has_palette:
        raise InputError(
            f"{raster.name}: holds numbers into a colour table, not brightness; convert it with "
            "gdal_translate -expand rgb"
        )
    return raster


def open_product(
    sources: Sources,
    guide_shape: Shape | None = None,
    joining_tiles: Callable[[list[Raster]], list[Raster]] = list,
) -> Product:
    """The HS input, with the guide and the truth that it may hold."""
    given = listed(sources)
    if not given:
        raise InputError("no HS input was given")
    if len(given) > 1:
        layers = joining_tiles([open_raster(one, "HS", guide_shape=guide_shape) for one in given])
        return Product(stack_files(layers) if len(layers) > 1 else layers[0])
    product = _not_only_a_guide(given[0], _open(given[0], "HS", HS, guide_shape))
    _of_brightness(product.hs)
    return product


def _not_only_a_guide(source: Source, product: Product) -> Product:
    if product.guide_files:
        raise InputError(
            f"{source}: a {product.name} product can only be a guide; give it with --pan"
        )
    return product


def open_any(source: Source) -> Product:
    """What a file holds, whatever its role. Of a Sentinel-2 product, that is its finest bands."""
    product = _open(source, "HS", HS, None)
    _of_brightness(product.hs)
    return product


def open_guide(sources: Sources | None) -> list[Raster]:
    """The sharp images: one or more, each with any number of bands."""
    rasters: list[Raster] = []
    for source in [] if sources is None else listed(sources):
        # A picture in memory usually has its colours last.
        if isinstance(source, np.ndarray) and source.ndim == 3 and source.shape[2] < len(source):
            source = source.transpose(2, 0, 1)
        opened = _open(source, "PAN", PAN, None)
        rasters += opened.guide_files or [opened.guide or opened.hs]
    return list(map(whole_pixels, sharing_nodata([*map(_of_brightness, rasters)])))


def listed(sources: Sources) -> list[Source]:
    if not isinstance(sources, Sequence) or isinstance(sources, str):
        return [sources]
    return list(sources)


def _open(source: Source, label: str, role: str, guide_shape: Shape | None) -> Product:
    if is_xarray(source):
        opened = Product(open_xarray(source, f"the {label} array", guide_shape))
    elif not isinstance(source, str | os.PathLike):
        return Product(from_array(np.asanyarray(source), f"the {label} array"))
    elif is_remote(name := os.fspath(source)):
        opened = Product(open_gdal(name))
    elif not (path := Path(source)).exists():
        opened = _open_by_name(name, label, role, guide_shape)
    else:
        _check_readable(path)
        if item := find_item(path):
            opened = open_item(item, partial(_open_asset, label, role, guide_shape))
        else:
            opened = _open_path(path, role, guide_shape)
    if role == PAN:
        return opened
    cube = opened.hs
    return replace(
        opened, hs=replace(cube, bands=with_wavelengths_from_names(cube.name, cube.bands))
    )


def _open_asset(label: str, role: str, guide_shape: Shape | None, href: str) -> Product:
    if not is_remote(href) and find_item(Path(href)):
        raise InputError(f"{href}: is a STAC item, and no asset of one; mend the link to it")
    return _open(href, label, role, guide_shape)


def _check_readable(path: Path) -> None:
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        raise InputError(f"{path}: is not a readable file; check its permissions")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: is empty; copy or download it again")


def _open_by_name(name: str, label: str, role: str, guide_shape: Shape | None) -> Product:
    """A part of a file, or something that only GDAL can find."""
    counted = _SAMPLE.fullmatch(name)
    rest, sample = (counted[1], int(counted[2])) if counted else (name, None)
    match = None if Path(rest).exists() else _VARIABLE.fullmatch(rest)
    path, part = (Path(match[1]), match[2]) if match else (Path(rest), None)
    if path.exists():
        if is_zarr(path):
            return open_hdf(path, part, guide_shape, sample)
        if sample is not None and path.suffix.lower() == ".npy" and not part:
            return Product(open_npy(path, guide_shape, role == PAN, sample))
        if path.suffix.lower() == ".mat" and part and sample is None:
            return Product(open_mat_raster(path, part, guide_shape, exactly=True))
        if is_hdf(path) and path.suffix.lower() != ".mat":
            open_image = partial(_open_image, guide_shape=guide_shape)
            known = open_delivered(path, open_image, part) if sample is None else None
            return known or open_hdf(path, part, guide_shape, sample)
        if sample is not None:
            raise InputError(
                f"{path}: #{sample} picks a sample only from netCDF, HDF5, Zarr or .npy; "
                "save that sample by itself"
            )
        if item := find_item(path):
            return open_item(item, partial(_open_asset, label, role, guide_shape), part)
    if not _GDAL_NAME.match(name):
        raise InputError(f"{name}: no such file; check the path")
    return Product(open_gdal(name))


def _open_path(path: Path, role: str, guide_shape: Shape | None) -> Product:
    suffix, open_image = path.suffix.lower(), partial(_open_image, guide_shape=guide_shape)
    if suffix == ".mat" and role == HS:
        return open_mat_product(path, guide_shape)
    if suffix == ".mat":
        return Product(open_mat_raster(path, role, guide_shape))
    if suffix in (".npz", ".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(
            f"{path}: is an archive of arrays or of Python objects, which is not read; save the "
            "one array with numpy.save"
        )
    if suffix == ".npy":
        return Product(open_npy(path, guide_shape, role == PAN))
    known = None if is_zarr(path) else open_delivered(path, open_image)
    if not known and (is_zarr(path) or is_hdf(path)):
        return open_hdf(path, None, guide_shape)
    return known or Product(with_rows_as_bands_undone(open_image(path), guide_shape, role == PAN))


def _open_image(path: Path, guide_shape: Shape | None) -> Raster:
    if is_zarr(path) or is_hdf(path):
        return open_hdf(path, None, guide_shape).hs
    header = find_header(path)
    path = data_file(path) if path == header else path
    if header and path.suffix.lower() not in _OWN_FORMATS:
        return open_envi(path, header)
    raster = open_gdal(str(path))
    if path.suffix.lower() == ".vrt":
        raster = with_own_reader(path, raster)
    elif path.suffix.lower() in (".tif", ".tiff"):
        raster = with_private_tags(raster, path)
    else:
        raster = upright(raster, raster.tags.get("EXIF_Orientation"))
    return with_sidecar_header(raster, path, header) if header else raster
