"""A mask of polygons in GeoJSON, drawn on an image's own grid."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import Affine, features
from rasterio.crs import CRS

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.windows import Window, shape_of, whole
from rhopnn_scenes.image.longitudes import unbroken
from rhopnn_scenes.image.raster import Band, Raster, computed
from rhopnn_scenes.io.gdal_access import gdal
from rhopnn_scenes.io.json_files import SUFFIXES, read_json
from rhopnn_scenes.io.stac.documents import find_item
from rhopnn_scenes.opening.ground import in_pixels, is_located

_WGS84 = 4326
_LONGEST_EDGE = 0.01  # degrees: a longer one is straight in degrees, and so bent on a map
_MOST_POINTS = 2_000_000  # that long edges are cut into
_GRAZED = 0.02  # of a pixel's side: a corner this near to a pixel's edge lies on it
_MEMBERS = {
    "FeatureCollection": "features", "Feature": "geometry", "GeometryCollection": "geometries",
}  # fmt: skip


def holds_polygons(source: Any) -> bool:
    """Whether it is GeoJSON: a file, a dict, or an object of shapely's or GeoPandas's."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Mapping) or hasattr(source, "__geo_interface__")
    path = Path(source)
    if path.suffix.lower() in (".shp", ".gpkg", ".kml"):
        raise InputError(f"{path}: polygons are read only from GeoJSON; convert it with ogr2ogr")
    return path.suffix.lower() in SUFFIXES and path.is_file() and not find_item(path)


def drawn_on(image: Raster, source: Any) -> Raster:
    """A mask of the size of `image`, which is 1 at each pixel that a polygon overlaps."""
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else "the polygons"
    if not is_located(image) or (image.transform and not image.crs):
        raise InputError(
            f"{name}: cannot be placed on {image.name}, which is not georeferenced; give the mask "
            "as a raster of the same size"
        )
    document = read_json(Path(source)) if is_file else getattr(source, "__geo_interface__", source)
    with reading(name, "GeoJSON"):
        polygons = [rings for rings in _polygons(name, document) if rings]
        crs = _crs(name, document, getattr(source, "crs", None), polygons)
        polygons = _in_pixels(image, polygons, crs)
    boxes = np.reshape(
        [(rings[0].min(axis=0), rings[0].max(axis=0)) for rings in polygons], (-1, 2, 2)
    )

    def under(window: Window) -> list[list[np.ndarray]]:
        first, last = ([getattr(x, end) for x in window[::-1]] for end in ("start", "stop"))
        meets = ((boxes[:, 0] < last) & (boxes[:, 1] > first)).all(axis=1)
        return [polygons[n] for n in np.flatnonzero(meets)]

    def window_of(_: int, window: Window) -> np.ndarray:
        drawn = np.zeros(shape_of(window), np.uint8)
        shapes = [
            {"type": "Polygon", "coordinates": [x.tolist() for x in p]} for p in under(window)
        ]
        if shapes:
            corner = Affine.translation(window[1].start, window[0].start)
            with gdal():
                features.rasterize(shapes, out=drawn, transform=corner, all_touched=True)
        return drawn

    if not under(whole(image.shape)):
        warn(f"{name} has no polygon on {image.name}, so it masks nothing")
    mask = computed(name, image.shape, [Band()], window_of, np.uint8)
    return replace(mask, files=(Path(source),) if is_file else ())


def _polygons(name: str, part: Any) -> Iterator[list[np.ndarray]]:
    """Each is its outer ring and then its holes, as (points, 2) arrays of x and y."""
    kind = part.get("type")
    if kind in _MEMBERS:
        members = part[_MEMBERS[kind]]
        for member in filter(None, [members] if kind == "Feature" else members):
            yield from _polygons(name, member)
    elif kind in ("Polygon", "MultiPolygon"):
        for rings in [part["coordinates"]] if kind == "Polygon" else part["coordinates"]:
            yield [np.array([x[:2] for x in (*ring, ring[0])], float) for ring in rings if ring]
    else:
        is_thin = str(kind).endswith(("Point", "LineString"))
        found = f"a {kind}, which has no area" if is_thin else f"the type {kind!r}, and no GeoJSON"
        raise InputError(f"{name}: holds {found}; a mask needs polygons")


def _crs(name: str, document: Any, own: Any, polygons: list[list[np.ndarray]]) -> CRS:
    """GeoJSON is in longitude and latitude, but GDAL and QGIS may name another CRS in it."""
    stated = own or (document.get("crs") or {}).get("properties", {}).get("name")
    with gdal():
        crs = CRS.from_user_input(stated or _WGS84)
    if crs.is_geographic and not all((abs(rings[0]) <= (360, 90)).all() for rings in polygons):
        raise InputError(
            f"{name}: its coordinates are not longitude and then latitude, and it names no other "
            "CRS; save it in EPSG:4326"
        )
    return crs


def _in_pixels(image: Raster, polygons: list[list[np.ndarray]], crs: CRS) -> list[list[np.ndarray]]:
    """As columns and rows from the image's outer corner."""
    rings = [ring for polygon in polygons for ring in polygon]
    if not rings:
        return []
    if crs.is_geographic:
        rings = [np.c_[unbroken(ring[:, 0]), ring[:, 1]] for ring in rings]
        length = sum(abs(np.diff(ring, axis=0)).sum() for ring in rings)
        rings = [_divided(ring, max(_LONGEST_EDGE, length / _MOST_POINTS)) for ring in rings]
    at = in_pixels(image, np.concatenate(rings).T, crs)[::-1].T + 0.5
    at = np.where(abs(at - at.round()) < _GRAZED, at.round(), at)
    placed = iter(np.split(at, np.cumsum([len(ring) for ring in rings])))
    found = [[_known(next(placed)) for _ in polygon] for polygon in polygons]
    return [[x for x in polygon if len(x) > 3] for polygon in found if len(polygon[0]) > 3]


def _known(ring: np.ndarray) -> np.ndarray:
    """Without the points that lie too far off for the image's CRS."""
    return ring[np.isfinite(ring).all(axis=1)]


def _divided(ring: np.ndarray, longest: float) -> np.ndarray:
    parts = np.maximum(np.ceil(abs(np.diff(ring, axis=0)).max(axis=1) / longest), 1)
    ends = np.r_[0, np.cumsum(parts)]
    return np.transpose([np.interp(np.arange(ends[-1] + 1), ends, axis) for axis in ring.T])
