"""Relates two images through the ground, whatever locates them: a map grid, ground control
points, rational polynomial coefficients (RPCs) or arrays of longitude and latitude."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import AffineTransformer, GCPTransformer, RPCTransformer, TransformerBase

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.windows import Window, whole
from rhopnn_scenes.image.longitudes import nearest_to, unbroken
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.gdal_access import gdal
from rhopnn_scenes.scene.warping import Placement

_NODES, _SEARCH_NODES = 96, 48  # a side
_MOST_SPLINE_POINTS = 1000
_POLYNOMIAL_MISS = 0.25  # pixels: control points that a polynomial misses by more get a spline
_WGS84, _METRES_PER_DEGREE = 4326, 111_195


def is_located(raster: Raster) -> bool:
    return bool(raster.transform or raster.rpcs or raster.geolocation or len(raster.gcps) >= 3)


def on_the_ground(raster: Raster, positions: np.ndarray) -> tuple[np.ndarray, CRS | None]:
    """The x and y of (2, points) rows and columns of a located image, and their CRS."""
    with gdal():
        locator = _Locator(raster, _height_of(raster))
        return locator.ground(positions), locator.crs


def metres_per_pixel(raster: Raster) -> tuple[float, float]:
    """Down and across, in the middle of a located image."""
    middle, steps = np.array(raster.shape) // 2, np.maximum(np.array(raster.shape) // 4, 1)
    (x, y), crs = on_the_ground(raster, np.array([middle, *(middle - np.diag(steps))]).T)
    if crs and crs.is_geographic:
        x = np.unwrap(x, period=360) * np.cos(np.radians(y[0]))
        x, y = x * _METRES_PER_DEGREE, y * _METRES_PER_DEGREE
    down, across = np.hypot(x[1:] - x[0], y[1:] - y[0]) / steps
    return float(down), float(across)


def ground_placement(hs: Raster, guide: Raster) -> Placement | None:
    """Where the HS's pixels lie on the guide, or None if no part of the HS comes near it."""
    with _relating(hs, guide) as to_guide:
        return _place(to_guide, hs, guide)


def on_other(image: Raster, other: Raster, positions: np.ndarray) -> np.ndarray:
    """Where (2, points) rows and columns of one located image lie on another, however far off."""
    with _relating(image, other) as to_other:
        return to_other(positions)


def in_pixels(raster: Raster, ground: np.ndarray, crs: CRS) -> np.ndarray:
    """The rows and columns of (2, points) x and y on a located image. NaN where there are none."""
    with gdal(), np.errstate(invalid="ignore"):
        return _Locator(raster, _height_of(raster)).pixels(ground, crs)


def _height_of(*images: Raster) -> float:
    """Without a terrain model, all ground is taken to lie at the mean height that RPCs state."""
    return next((image.rpcs.height_off for image in images if image.rpcs), 0.0)


@contextmanager
def _relating(image: Raster, other: Raster) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    try:
        with gdal(), np.errstate(invalid="ignore"):
            source, target = (_Locator(one, _height_of(other, image)) for one in (image, other))
            yield lambda at: target.pixels(source.ground(at), source.crs)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # GDAL's errors share no public base
        raise InputError(
            f"cannot relate the georeferencing of {image.name} ({image.crs}) to that of "
            f"{other.name} ({other.crs}): {error}; assign both a CRS on the Earth, with "
            "gdal_edit -a_srs"
        ) from error


def _place(
    to_guide: Callable[[np.ndarray], np.ndarray], hs: Raster, guide: Raster
) -> Placement | None:
    def sampled(window: Window, count: int) -> tuple[np.ndarray, np.ndarray, int]:
        step = max(-(-max(span.stop - span.start for span in window) // count), 1)
        # Geolocation arrays end with the image, and the other models reach beyond it.
        beyond = 0 if _uses_arrays(hs) else step
        sides = (np.arange(span.start, span.stop + beyond, step) for span in window)
        nodes = np.stack(np.meshgrid(*sides, indexing="ij"))
        return nodes, to_guide(nodes.reshape(2, -1)).reshape(nodes.shape), step

    # A cube may be far larger than the guide, and is then placed only where they meet.
    nodes, targets, step = sampled(whole(hs.shape), _SEARCH_NODES)
    gaps = np.concatenate([np.hypot(*np.diff(targets, axis=axis)).ravel() for axis in (1, 2)])
    if not np.isfinite(gaps).any():
        return None
    sizes = np.reshape(guide.shape, (2, 1, 1))
    near = (abs(targets - (sizes - 1) / 2) <= sizes / 2 + 2 * np.nanmedian(gaps)).all(axis=0)
    if not near.any():
        return None
    rows, columns = (
        slice(max(int(at[near].min()) - 2 * step, 0), min(int(at[near].max()) + 2 * step, size))
        for at, size in zip(nodes, hs.shape, strict=True)
    )
    # Arrays follow terrain and jitter, so every pixel of theirs counts.
    _, targets, step = sampled((rows, columns), max(hs.shape) if _uses_arrays(hs) else _NODES)
    return Placement.through(targets, (rows.start, columns.start), step)


def _uses_arrays(raster: Raster) -> bool:
    return bool(raster.geolocation and not raster.transform)


class _Locator:
    """Converts (2, points) arrays between an image's rows and columns, and x and y."""

    def __init__(self, raster: Raster, height: float) -> None:
        self._raster, self._height, self.crs = raster, height, raster.crs
        self._transformer: TransformerBase | None = None
        if raster.transform:
            self._transformer = AffineTransformer(raster.transform)
        elif raster.geolocation:
            self.crs = raster.crs or CRS.from_epsg(_WGS84)
        elif raster.rpcs:
            self._transformer = RPCTransformer(raster.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-3)
            self.crs = CRS.from_epsg(_WGS84)
        else:
            self._transformer = _through_points(raster)

    def ground(self, positions: np.ndarray) -> np.ndarray:
        if self._transformer:
            return np.array(self._transformer.xy(*positions, self._height), float)
        return self._arrays[:, positions[0], positions[1]]

    @cached_property
    def _arrays(self) -> np.ndarray:
        assert self._raster.geolocation
        values, valid = self._raster.geolocation.read([0, 1])
        x, y = np.where(valid, values, np.nan).astype(float)
        x = unbroken(x) if self.crs and self.crs.is_geographic else x
        return np.array([x, y])

    def pixels(self, ground: np.ndarray, crs: CRS | None) -> np.ndarray:
        known, result = np.isfinite(ground).all(axis=0), np.full(ground.shape, np.nan)
        points = ground[:, known]
        if crs and self.crs and crs != self.crs:
            points = _reprojected(points, crs, self.crs)
        if self.crs and self.crs.is_geographic:  # longitudes may run from -180 or from 0
            diagonal = np.linspace(0, np.subtract(self._raster.shape, 1), 9, dtype=int, axis=1)
            middle = np.ma.masked_invalid(self.ground(diagonal)[0]).mean()
            points[0] = nearest_to(points[0], middle)
        if self._transformer:
            found = self._transformer.rowcol(*points, self._height, op=np.positive)
            result[:, known] = np.array(found, float) - 0.5
        else:
            result[:, known] = self._search_arrays(points)
        return np.where(np.isfinite(result), result, np.nan)

    def _search_arrays(self, points: np.ndarray) -> np.ndarray:
        step = -(-max(self._raster.shape) // 1024)
        sides = (np.arange(0, size, step) for size in self._raster.shape)
        nodes = np.stack(np.meshgrid(*sides, indexing="ij"))
        ground = self.ground(nodes.reshape(2, -1))
        middle = np.nanmean(ground, axis=1, keepdims=True)  # leaves float32 enough digits
        placement = Placement.through((ground - middle).reshape(nodes.shape), (0, 0), step)
        return placement.on_hs((points - middle)[:, None])[:, 0]


def _reprojected(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Points outside the target's domain become NaN, where GDAL would refuse them all."""
    try:
        return np.array(warp.transform(source, target, *points), float)
    except Exception as error:
        if not any(word in str(error).lower() for word in ("domain", "invalid coord", "latitude")):
            raise
    if points.shape[1] == 1:
        return points * np.nan
    return np.hstack([_reprojected(half, source, target) for half in np.array_split(points, 2, 1)])


def _through_points(raster: Raster) -> TransformerBase:
    """GDAL's polynomial, or its thin-plate spline where a polynomial cannot follow the points."""
    points = list(raster.gcps)
    if raster.crs and raster.crs.is_geographic:
        xs = unbroken(np.array([point.x for point in points]))
        points = [GroundControlPoint(p.row, p.col, x, p.y) for p, x in zip(points, xs, strict=True)]
    # From six points on GDAL fits a quadratic, which two rows or columns of them leave open.
    if len(points) >= 6 and min(len({p.row for p in points}), len({p.col for p in points})) < 3:
        return GCPTransformer(points, tps=True)
    polynomial = GCPTransformer(points)
    found = polynomial.rowcol([p.x for p in points], [p.y for p in points], op=np.positive)
    miss = abs(np.transpose(found) - [(p.row, p.col) for p in points]).max()
    bent = miss > _POLYNOMIAL_MISS and len(points) <= _MOST_SPLINE_POINTS
    return GCPTransformer(points, tps=True) if bent else polynomial
