"""xarray's DataArrays and Datasets. xarray itself is never imported here."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError, RhopnnWarning
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.io.readers.gdal import open_gdal
from rhopnn_scenes.io.readers.labelled.axes import Axes, find_axes
from rhopnn_scenes.io.readers.labelled.choice import chosen, of_variables
from rhopnn_scenes.io.readers.labelled.location import located_raster
from rhopnn_scenes.io.readers.labelled.samples import is_dated, stack_axis
from rhopnn_scenes.io.readers.labelled.variables import LIMITS, Collection, Variable
from rhopnn_scenes.io.spectral import merged


def is_xarray(source: object) -> bool:
    return any(kind.__module__.partition(".")[0] == "xarray" for kind in type(source).__mro__)


def open_xarray(source: Any, name: str, guide_shape: Shape | None) -> Raster:
    """A Dataset must have a variable for each band."""
    if not hasattr(source, "data_vars"):
        return _open_array(source, name, guide_shape, Collection({}))
    variables = {str(key): _variable(array) for key, array in source.data_vars.items()}
    keys, shared = chosen(name, variables, None), Collection(variables, source.attrs)
    if len(keys) > 1 and is_dated(first := variables[keys[0]]):
        count, dim = (along[stack_axis(first) or 0] for along in (first.shape, first.dims))
        raise InputError(f"{name}: holds {count} dates; select one, or reduce over {dim}")
    if len(keys) == 1 and sum(size > 1 for size in variables[keys[0]].shape) > 2:
        raise InputError(f"{name} is a Dataset; pass one of its variables ({', '.join(variables)})")
    return of_variables(
        name, [_open_array(source[k], name, guide_shape, shared) for k in keys], keys
    )


def _open_array(array: Any, name: str, guide_shape: Shape | None, shared: Collection) -> Raster:
    cube, own = _described(array)
    others = Collection({**shared.variables, **own.variables}, shared.attrs)
    axes = find_axes(name, cube, others, guide_shape)
    if axes.band is None or not (kept := _bands_of_source(array, array.dims[axes.band])):
        return located_raster(name, cube, others, axes, False)
    attrs = {key: value for key, value in cube.attrs.items() if not is_first_bands_tag(key, value)}
    raster = located_raster(name, replace(cube, attrs=attrs), others, axes, False)
    return replace(raster, bands=merged(raster.bands, kept))


def is_first_bands_tag(key: str, value: Any) -> bool:
    """Of tags that differ from band to band, rioxarray keeps only the first band's."""
    return (
        key.lower() in ("wavelength", "fwhm", "bbl")
        and not np.ndim(value)
        and "," not in str(value)
    )


def _bands_of_source(array: Any, dim: object) -> list[Band] | None:
    """The wavelengths in the file that rioxarray opened, for the band numbers that are left."""
    source, numbers = Path(str(array.encoding.get("source"))), array[dim].values
    if not (source.is_file() and "rasterio_dtype" in array.encoding and numbers.dtype.kind in "iu"):
        return None
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RhopnnWarning)
        bands = open_gdal(str(source)).bands
        if any(band.wavelength for band in bands) and 1 <= numbers.min() <= numbers.max() <= len(
            bands
        ):
            return [
                Band(b.wavelength, b.fwhm, good=b.good) for b in (bands[n - 1] for n in numbers)
            ]
    return None


def axes_of(array: Any, guide_shape: Shape | None) -> Axes:
    return find_axes("the array", *_described(array), guide_shape)


def as_one_array(source: Any) -> Any:
    """A Dataset's cube as a DataArray, which has its bands' names if each was a variable."""
    if not hasattr(source, "data_vars"):
        return source
    variables = {str(key): _variable(array) for key, array in source.data_vars.items()}
    keys = chosen("the Dataset", variables, None)
    return source[keys].to_array("band") if len(keys) > 1 else source[keys[0]]


def _described(array: Any) -> tuple[Variable, Collection]:
    return _variable(array), Collection({str(k): _variable(v) for k, v in array.coords.items()})


def _variable(array: Any) -> Variable:
    mapping = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    attrs = mapping | array.attrs
    if array.encoding.keys() & {"scale_factor", "add_offset"}:  # xarray unpacks only the values
        scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
        for key in attrs.keys() & set(LIMITS):
            if (limit := np.asarray(attrs[key])).dtype.kind in "iu":
                slack = {"valid_min": -0.5, "valid_max": 0.5}.get(key, (-0.5, 0.5))
                attrs[key] = (limit + np.array(slack)) * scale + offset
    return Variable(
        str(array.name),
        tuple(map(str, array.dims)),
        array.shape,
        array.dtype,
        attrs,
        lambda at: np.asarray(array.variable[at]),
    )
