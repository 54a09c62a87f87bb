"""Where a labelled array lies: on a regular map grid, or at a longitude and latitude each pixel."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from rasterio import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rhopnn_runtime.image.raster import Raster, compose, computed
from rhopnn_runtime.image.windows import Shape
from rhopnn_runtime.io.readers.geolocation import BANDS
from rhopnn_runtime.io.readers.labelled.axes import Axes
from rhopnn_runtime.io.readers.labelled.pixels import labelled_raster
from rhopnn_runtime.io.readers.labelled.variables import Collection, Variable

_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4", "proj4text")
_WGS84 = 4326


def located_raster(
    name: str,
    cube: Variable,
    others: Collection,
    axes: Axes,
    north_up: bool,
    crs: CRS | None = None,
) -> Raster:
    """If `north_up`, a map that is stored from south to north is presented from north to south."""
    shape = cube.shape[axes.row], cube.shape[axes.column]
    mapping = others.variables.get(str(cube.attrs.get("grid_mapping", "spatial_ref")))
    mapping = mapping or others.variables.get("crs")
    attrs = {**others.attrs, **cube.attrs, **(mapping.attrs if mapping else {})}
    crs = _stated_crs(attrs) or crs
    y, x = (_coordinate(cube, others, axis) for axis in (axes.row, axes.column))
    place: dict[str, Any] = {}
    if y and x and not (_counts(y) and _counts(x)):
        crs = crs or (CRS.from_epsg(_WGS84) if _is_degrees(x) else None)
        place = _from_vectors(name, shape, y, x)
    elif "GeoTransform" in attrs or "geotransform" in attrs:
        numbers: Any = attrs.get("GeoTransform", attrs.get("geotransform"))
        numbers = numbers.split() if isinstance(numbers, str) else numbers
        transform = Affine.from_gdal(*map(float, numbers))
        place = {} if transform.is_identity else {"transform": transform}
    if not place and (swath := swath_arrays(name, cube, others, axes)):
        place, crs = {"geolocation": swath}, CRS.from_epsg(_WGS84)
    transform = place.get("transform")
    flipped = north_up and bool(transform and transform.e > 0 and not transform.b)
    if transform and flipped:
        place["transform"] = compose(transform, Affine(1, 0, 0, 0, -1, shape[0]))
    # GDAL stores even a picture without coordinates from the bottom up.
    flipped |= north_up and not (place or y) and str(others.attrs.get("GDAL")).startswith("GDAL")
    raster = labelled_raster(name, cube, others, axes, flipped)
    return replace(raster, crs=crs if place else None, **place)


def _stated_crs(attrs: dict[str, Any]) -> CRS | None:
    for key in filter(attrs.__contains__, _CRS_KEYS):
        with suppress(CRSError, TypeError, ValueError):
            return CRS.from_user_input(attrs[key])
    return None


def _coordinate(cube: Variable, others: Collection, axis: int) -> Variable | None:
    dim = cube.dims[axis]
    along = [
        v for v in others.variables.values() if dim and v.dims == (dim,) and v.dtype.kind in "iuf"
    ]
    named = (v for v in along if v.name == dim or re.fullmatch(r"[xy]|lat\w*|lon\w*", v.name, re.I))
    return next(named, None)


def _counts(coordinate: Variable) -> bool:
    """Whether it only numbers the pixels."""
    values = coordinate.values()
    return values[0] in (0, 0.5, 1) and bool((np.diff(values) == 1).all())


def _is_degrees(x: Variable) -> bool:
    return "degree" in str(x.attrs.get("units", "")) or x.name.lower().startswith("lon")


def _from_vectors(name: str, shape: Shape, y: Variable, x: Variable) -> dict[str, Any]:
    rows, columns = (v.values() * (1e3 if v.attrs.get("units") == "km" else 1) for v in (y, x))
    lines = []
    for values, variable in ((rows, y), (columns, x)):
        if len(values) < 2 or not np.isfinite(values).all():
            return {}
        step, offset = np.polyfit(np.arange(len(values)), values - values[0], 1)
        first = values[0] + offset
        rounding = np.spacing(abs(values).max().astype(np.result_type(variable.dtype, np.float32)))
        miss = abs(first + step * np.arange(len(values)) - values).max()
        if miss <= max(0.02 * abs(step), rounding):
            lines.append((float(f"{step:.12g}"), float(f"{first - step / 2:.14g}")))
    if len(lines) == 2:
        (height, top), (width, left) = lines
        return {"transform": Affine(width, 0, left, 0, height, top)}
    grids = np.broadcast_arrays(columns, rows[:, None])
    return {"geolocation": computed(name, shape, BANDS, lambda index, at: grids[index][at])}


def swath_arrays(name: str, cube: Variable, others: Collection, axes: Axes) -> Raster | None:
    """Each pixel's longitude and latitude, if the file has them."""
    shape = cube.shape[axes.row], cube.shape[axes.column]
    stored = shape if axes.row < axes.column else shape[::-1]
    arrays = [
        next(
            (v for k, v in others.variables.items() if k.lower() in names and v.shape == stored),
            None,
        )
        for names in (("lon", "longitude"), ("lat", "latitude"))
    ]
    if not all(arrays):
        return None

    @cache
    def degrees(index: int) -> np.ndarray:
        values = arrays[index].values()  # type: ignore[union-attr]
        return np.where(abs(values) <= 360, values, np.nan).transpose(np.argsort(axes[1:]))

    return computed(name, shape, BANDS, lambda index, window: degrees(index)[window])
