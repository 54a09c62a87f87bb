"""Where on the Earth an image has data."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from rasterio import warp

from rhopnn_scenes.image.longitudes import unbroken
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.gdal_access import gdal
from rhopnn_scenes.opening.ground import is_located, on_the_ground

_ROWS = 64  # at which the ends of the data are looked up


def outline(raster: Raster) -> dict[str, Any] | None:
    """The convex hull of its valid pixels, as a GeoJSON geometry in longitude and latitude. It is
    cut in two where it crosses the 180th meridian. None if the image is not on the Earth."""
    if not (is_located(raster) and (raster.crs or not raster.transform)):
        return None
    index = next((index for index, band in enumerate(raster.bands) if band.good), 0)
    (valid,) = raster.read([index])[1]
    if not len(rows := np.flatnonzero(valid.any(axis=1))):
        return None
    rows = rows[np.linspace(0, len(rows) - 1, _ROWS).round().astype(int)]
    lefts, rights = (
        valid[rows].argmax(axis=1),
        valid.shape[1] - 1 - valid[rows, ::-1].argmax(axis=1),
    )
    edge = 0.5 if raster.transform else 0  # a swath knows only its pixels' centres
    corners = [
        (rows + down, columns + right)
        for down in (-edge, edge)
        for columns, right in ((lefts, -edge), (rights, edge))
    ]
    points, crs = on_the_ground(raster, np.hstack(corners))
    points = points[:, np.isfinite(points).all(axis=0)]
    if not (crs and (crs.is_geographic or crs.is_projected)):
        return None
    with gdal():
        if not crs.is_geographic:
            shape = {"type": "Polygon", "coordinates": [_hull(points.T)]}
            return dict(warp.transform_geom(crs, "EPSG:4326", shape, precision=7))
        x, y = np.array(warp.transform(crs, "EPSG:4326", *points))
    return _in_degrees(unbroken(x), y)


def _hull(points: np.ndarray) -> list[list[float]]:
    ring = points[scipy.spatial.ConvexHull(points).vertices].tolist()
    return [*ring, ring[0]]


def _in_degrees(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """GDAL neither wraps nor cuts a shape that is in degrees already."""
    x = (x - (x.min() + 180) // 360 * 360).round(7)  # its west then lies from -180 to 180
    ring = np.array(_hull(np.c_[x, y.round(7)]))
    if x.max() <= 180:
        return {"type": "Polygon", "coordinates": [ring.tolist()]}
    edges = (pair for pair in pairwise(ring) if (pair[0][0] > 180) != (pair[1][0] > 180))
    cuts = [(180, a[1] + (b[1] - a[1]) * (180 - a[0]) / (b[0] - a[0])) for a, b in edges]
    west, east = (np.r_[ring[side], cuts] for side in (ring[:, 0] <= 180, ring[:, 0] > 180))
    parts = [[_hull(part.round(7))] for part in (west, east - (360, 0))]
    return {"type": "MultiPolygon", "coordinates": parts}


def box_of(geometry: dict[str, Any]) -> list[float]:
    """West, south, east and north. Across the 180th meridian, west is the greater."""
    is_cut = geometry["type"] == "MultiPolygon"
    parts = geometry["coordinates"] if is_cut else [geometry["coordinates"]]
    x, y = np.concatenate([rings[0] for rings in parts]).T
    west, east = (x[x > 0].min(), x[x < 0].max()) if is_cut else (x.min(), x.max())
    return [float(value) for value in (west, y.min(), east, y.max())]
