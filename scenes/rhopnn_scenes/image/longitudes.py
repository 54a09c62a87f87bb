"""Longitudes wrap: 250 degrees east is 110 west, and 180 meets -180."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from rasterio import Affine

from rhopnn_scenes.image.raster import Raster, compose


def nearest_to(longitudes: ArrayLike, middle: float) -> np.ndarray:
    """The same longitudes, each written so that it lies within 180 degrees of `middle`."""
    given = np.asarray(longitudes, float)
    return given - 360 * np.nan_to_num(np.round((given - middle) / 360))


def unbroken(longitudes: np.ndarray) -> np.ndarray:
    """Those of one image, without the jump where it crosses the meridian at which they wrap."""
    known = longitudes[np.isfinite(longitudes)]
    if not known.size or np.ptp(known) < 180:
        return longitudes
    middle = float(known[0])
    is_narrow = np.ptp(nearest_to(known, middle)) < 180
    return nearest_to(longitudes, middle) if is_narrow else longitudes


def middle_of(raster: Raster) -> float | None:
    """The longitude at the centre of a grid of degrees. None for any other image."""
    if not (raster.transform and raster.crs and raster.crs.is_geographic):
        return None
    return float(np.dot(tuple(raster.transform)[:3], [*np.divide(raster.shape[::-1], 2), 1]))


def beside(raster: Raster, other: Raster) -> Raster:
    """The same raster, whose longitudes are counted as those of `other` are, if both have some."""
    own, theirs = middle_of(raster), middle_of(other)
    if own is None or theirs is None or not (turns := round((theirs - own) / 360)):
        return raster
    assert raster.transform
    return replace(raster, transform=compose(Affine.translation(360 * turns, 0), raster.transform))
