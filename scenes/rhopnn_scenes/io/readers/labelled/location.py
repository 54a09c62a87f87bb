"""Where a labelled array lies: on a regular map grid, or at a longitude and latitude each pixel."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from rasterio import Affine, warp
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.longitudes import nearest_to, unbroken
from rhopnn_scenes.image.raster import Raster, compose, computed
from rhopnn_scenes.io.gdal_access import gdal
from rhopnn_scenes.io.readers.geolocation import BANDS
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.pixels import labelled_raster
from rhopnn_scenes.io.readers.labelled.variables import Collection, Variable
from rhopnn_scenes.io.times import stated_time

_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4", "proj4text")
_WGS84 = 4326
_LARGEST_COUNT, _OFF_THE_GRID = 100_000, 2.0  # pixels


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
    # Xee leaves its source's CRS on each variable, though the coordinates are in the dataset's.
    stated_by = mapping.attrs if mapping else {}, others.attrs, cube.attrs
    crs = next(filter(None, map(_stated_crs, stated_by)), crs)
    y, x = (_coordinate(cube, others, axis) for axis in (axes.row, axes.column))
    place: dict[str, Any] = {}
    stated = _stated_transform(attrs)
    if y and x and not (_counts(y) and _counts(x)):
        if _is_degrees(x) and not (crs and (crs.is_geographic or abs(x.values()).max() > 360)):
            crs = CRS.from_epsg(_WGS84)
        place = _from_vectors(name, shape, y, x)
        if stated and "transform" in place:
            place["transform"] = _from_corners(place["transform"], stated)
    elif stated:
        place = {"transform": stated}
    swath = swath_arrays(name, cube, others, axes)
    if swath and (not place or _contradicts(swath, place.get("transform"), crs)):
        place, crs = {"geolocation": swath}, CRS.from_epsg(_WGS84)
    transform = place.get("transform")
    flipped = north_up and bool(transform and transform.e > 0 and not transform.b)
    if transform and flipped:
        place["transform"] = compose(transform, Affine(1, 0, 0, 0, -1, shape[0]))
    # GDAL stores even a picture without coordinates from the bottom up.
    flipped |= north_up and not (place or y) and str(others.attrs.get("GDAL")).startswith("GDAL")
    raster = labelled_raster(name, cube, others, axes, flipped)
    return replace(raster, crs=crs if place else None, time=stated_time(attrs), **place)


def _stated_transform(attrs: dict[str, Any]) -> Affine | None:
    for key in filter(attrs.__contains__, ("GeoTransform", "geotransform", "transform")):
        items = attrs[key].replace(",", " ").split() if isinstance(attrs[key], str) else attrs[key]
        with suppress(TypeError, ValueError):
            numbers = list(map(float, items))[:6]
            transform = Affine(*numbers) if key == "transform" else Affine.from_gdal(*numbers)
            return None if transform.is_identity or transform.is_degenerate else transform
    return None


def _from_corners(grid: Affine, stated: Affine) -> Affine:
    """`grid` takes the coordinates for pixel centres. If they lie on the corners of the stated
    grid, they are corners. The stated grid is not used outright, because cropping leaves it as it
    was."""
    onto = compose(~stated, grid)
    same_size = np.allclose(np.abs([onto.a, onto.b, onto.d, onto.e]), [1, 0, 0, 1], atol=1e-4)
    if same_size and np.allclose(np.mod([onto.c, onto.f], 1), 0.5, atol=0.02):
        return compose(Affine.translation(stated.a / 2, stated.e / 2), grid)
    return grid


def _contradicts(swath: Raster, transform: Affine | None, crs: CRS | None) -> bool:
    """Whether a grid is not the image's own. An EMIT swath carries that of its map, and a cropped
    swath has coordinates that only number its pixels."""
    if transform is None:
        return False
    if not crs and max(abs(transform.c), abs(transform.f)) > _LARGEST_COUNT:
        return False  # map coordinates, which cannot be checked
    degrees, valid = swath.read([0, 1])
    known = np.argwhere(valid.all(axis=0))
    rows, columns = known[:: max(len(known) // 50, 1)].T
    with suppress(Exception), gdal():  # GDAL's errors share no public base
        xs, ys = warp.transform(_WGS84, crs or _WGS84, *degrees[:, rows, columns])
        if not crs or crs.is_geographic:
            xs = nearest_to(xs, transform.c + transform.a * swath.shape[1] / 2)
        found = np.reshape(tuple(~transform), (3, 3))[:2] @ [xs, ys, np.ones(len(xs))] - 0.5
        return bool(
            np.percentile(np.hypot(found[0] - columns, found[1] - rows), 90) > _OFF_THE_GRID
        )
    return False


def _stated_crs(attrs: Mapping[str, Any]) -> CRS | None:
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
    if _is_degrees(x) and abs(columns).max() <= 360:
        columns = unbroken(columns)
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
    dims = cube.dims[axes.row], cube.dims[axes.column]

    def is_turned(array: Variable) -> bool:
        named = all(dims) and set(array.dims) == set(dims)
        return array.dims != dims if named else axes.row > axes.column

    def find(names: str, unit: str) -> Variable | None:
        for key, array in others.variables.items():
            labels = key, array.attrs.get("standard_name"), array.attrs.get("units")
            fits = array.shape == (shape[::-1] if is_turned(array) else shape)
            if fits and any(re.fullmatch(f"{names}|{unit}", str(text), re.I) for text in labels):
                return array
        return None

    longitudes = find(r"(nav_)?lon(s|g|gitudes?)?", "degrees?_e(ast)?")
    latitudes = find(r"(nav_)?lat(s|itudes?)?", "degrees?_n(orth)?")
    if not (longitudes and latitudes):
        return None

    @cache
    def degrees(index: int) -> np.ndarray:
        values = (array := (longitudes, latitudes)[index]).values()
        values = np.where(abs(values) <= 360, values, np.nan)
        return values.T if is_turned(array) else values

    return computed(name, shape, BANDS, lambda index, window: degrees(index)[window])
