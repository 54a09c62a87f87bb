"""netCDF, HDF5 and Zarr files. GDAL is not used, because it flips some and transposes others."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from scipy import io

from rhopnn_runtime.errors import reading
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.gdal_access import gdal, open_dataset
from rhopnn_scenes.io.readers.labelled.axes import find_axes
from rhopnn_scenes.io.readers.labelled.choice import chosen, of_variables
from rhopnn_scenes.io.readers.labelled.location import located_raster
from rhopnn_scenes.io.readers.labelled.samples import one_sample, sample_index, stack_axis
from rhopnn_scenes.io.readers.labelled.variables import Collection, Variable
from rhopnn_scenes.io.readers.zarr_stores import is_zarr, list_zarr

_CLASSIC = (b"CDF\x01", b"CDF\x02")


def is_hdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in _CLASSIC or h5py.is_hdf5(path)


def list_variables(path: Path) -> tuple[dict[str, Variable], dict[str, Any]]:
    """Every variable by its path in the file, and the file's attributes."""
    if is_zarr(path):
        with reading(path, "a Zarr folder"):
            return list_zarr(path)
    with reading(path, "a netCDF or HDF5 file"):
        return _list_hdf5(path) if h5py.is_hdf5(path) else _list_classic(path)


def plain(value: Any) -> Any:
    """An attribute as text, a number or a list."""
    array = np.asarray(value)
    items = [
        x.decode(errors="replace") if isinstance(x, bytes) else x for x in array.ravel().tolist()
    ]
    return items[0] if len(items) == 1 else items


def plain_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    kept = (key for key in attrs if not key.endswith("_LIST"))  # HDF5's own links
    return {key: plain(attrs[key]) for key in kept}


def _list_hdf5(path: Path) -> tuple[dict[str, Variable], dict[str, Any]]:
    def read(key: str, at: tuple[Any, ...]) -> np.ndarray:
        with h5py.File(path) as file:
            return file[key][at]

    def note(key: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            short, attrs = key.rpartition("/")[2], plain_attributes(item.attrs)
            dims = [d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in item.dims]
            if not str(attrs.get("NAME")).startswith("This is a netCDF dimension but not"):
                dims = [short] if item.is_scale and item.ndim == 1 else dims
                found[key] = Variable(
                    short, tuple(dims), item.shape, item.dtype, attrs, partial(read, key)
                )

    found: dict[str, Variable] = {}
    with h5py.File(path) as file:
        file.visititems(note)
        return found, plain_attributes(file.attrs)


def _list_classic(path: Path) -> tuple[dict[str, Variable], dict[str, Any]]:
    def read(key: str, at: tuple[Any, ...]) -> np.ndarray:
        with io.netcdf_file(path, maskandscale=False) as file:
            return np.array(file.variables[key].data[at])

    with io.netcdf_file(path) as file:
        found = {
            key: Variable(
                key,
                v.dimensions,
                v.shape,
                v.data.dtype,
                plain_attributes(v._attributes),
                partial(read, key),
            )
            for key, v in file.variables.items()
        }
        return found, plain_attributes(file._attributes)


def beside(key: str, variables: Mapping[str, Variable], attrs: Mapping[str, Any]) -> Collection:
    """All variables by their short names. Those in the group of `key` win over any others."""
    group = key.rpartition("/")[0]
    ordered = sorted(variables, key=lambda other: other.rpartition("/")[0] == group)
    return Collection({variables[other].name: variables[other] for other in ordered}, attrs)


def open_hdf(
    path: Path, wanted: str | None, guide_shape: Shape | None, sample: int | None = None
) -> Product:
    """The variable that is `wanted`, or else the file's obvious cube or image. `sample` picks from
    a stack, and counts from 1."""
    variables, attrs = list_variables(path)
    named, mark = f"{path}:{wanted}" if wanted else path, f"#{sample}" * (sample is not None)
    # PanCollection's stacks, which also have the cube upsampled, as `lms`.
    ms, pan = (variables[key].shape if key in variables else () for key in ("ms", "pan"))
    has_pairs = len(ms) == 4 and len(pan) > 2 and ms[0] == pan[0]
    if has_pairs and not wanted:
        sample = 1 + sample_index(path, sample, ms[0])
    if sample is not None:
        variables = one_sample(named, variables, sample)

    def opened(wanted: str | None, guide_shape: Shape | None) -> Raster:
        keys = chosen(path, variables, wanted)
        first = variables[keys[0]]
        axis, rank = stack_axis(first), sum(size > 1 for size in first.shape)
        if axis is not None and (rank > 3 or (len(keys) > 1 and rank > 2)):
            sample_index(named, None, first.shape[axis])
        rasters = [open_variable(path, key, variables, attrs, guide_shape) for key in keys]
        image = of_variables(str(path), rasters, [variables[key].name for key in keys])
        return replace(image, name=image.name + mark)

    if wanted or not has_pairs:
        return Product(opened(wanted, guide_shape))
    guide = opened("pan", None)
    truth = opened("gt", guide.shape) if "gt" in variables else None
    return Product(opened("ms", guide.shape), guide, truth, phase="toolbox", name="PanCollection")


def open_variable(
    path: Path,
    key: str,
    variables: Mapping[str, Variable],
    attrs: Mapping[str, Any],
    guide_shape: Shape | None = None,
) -> Raster:
    name, cube, others = f"{path}:{key}", variables[key], beside(key, variables, attrs)
    with reading(name, "a cube"):
        axes = find_axes(name, cube, others, guide_shape)
        raster = located_raster(name, cube, others, axes, True)
        if raster.transform and not raster.crs and "grid_mapping" in cube.attrs:
            raster = replace(raster, crs=_crs_by_gdal(path, key))
    return replace(raster, files=(path,))


def _crs_by_gdal(path: Path, key: str) -> CRS | None:
    """GDAL can make a CRS from a CF grid mapping's parameters."""
    with (
        suppress(RasterioError),
        gdal(),
        open_dataset(f'NETCDF:"{path.absolute()}":{key}') as source,
    ):
        return source.crs
    return None
