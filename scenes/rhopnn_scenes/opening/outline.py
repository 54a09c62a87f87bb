"""Where on the Earth an image has data."""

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
    if crs.is_geographic:
        points[0] = unbroken(points[0])
        points[0] -= (points[0].min() + 180) // 360 * 360  # its west then lies from -180 to 180
    ring = points.T[scipy.spatial.ConvexHull(points.T).vertices].tolist()
    with gdal():
        shape = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
        return dict(warp.transform_geom(crs, "EPSG:4326", shape, precision=7))


def box_of(geometry: dict[str, Any]) -> list[float]:
    """West, south, east and north. Across the 180th meridian, west is the greater."""
    is_cut = geometry["type"] == "MultiPolygon"
    parts = geometry["coordinates"] if is_cut else [geometry["coordinates"]]
    x, y = np.concatenate([rings[0] for rings in parts]).T
    west, east = (x[x > 0].min(), x[x < 0].max()) if is_cut else (x.min(), x.max())
    return [float(value) for value in (west, y.min(), east, y.max())]
