"""Measures how far the guide's level lies from what the cube makes likely, pixel by pixel.

Each figure is a squared residual, over the one that clear ground would have. `guide` is the detail
of the guide's bands, and `mismatch` is 0 where the two images' detail is equal.
"""

import numpy as np

from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.regression import regress
from rhopnn_runtime.registration.comparison import Comparison
from rhopnn_runtime.scene.sample import FEWEST_SAMPLES

SUSPECT = 0.35  # the mismatch from which the two images may show different things
_CONCENTRATING = 10  # rounds
_NEAR = 1.0  # HS pixels
_LEAST_LEVEL = 0.01  # a usual residual counts as at least this share of the energy of detail


def off_level(
    comparison: Comparison, guide: np.ndarray, weights: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    usable = comparison.usable
    levels = np.concatenate([comparison.levels, np.ones_like(guide[:1])])
    left = _residual(levels, comparison.guide_bands, weights, robust=True)
    clear = usable & (mismatch <= np.median(mismatch[usable]))
    return left / _usual(left, guide, clear, mismatch)


def off_the_clear_half(
    comparison: Comparison, guide: np.ndarray, weights: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    """As `off_level`, for a scene with much trouble. Beside plain clouds there are faint ones, and
    shadows, which a fit bends to hide. So it is made again and again on the half of the ground
    that it suits best (Rousseeuw and Van Driessen 2006)."""
    if weights.sum() < FEWEST_SAMPLES:
        return np.where(weights > 0, 0, np.inf)
    levels = np.concatenate([comparison.levels, np.ones_like(guide[:1])])
    clear, kept, near = weights > 0, weights, blur(weights.shape, _NEAR)
    clear_share = near(clear * np.float32(1)) + 1e-20
    for _ in range(_CONCENTRATING):
        left = _residual(levels, comparison.guide_bands, kept)
        around = near(left * clear) / clear_share
        kept = weights * (around <= np.median(around[clear]))
    return left / _usual(left, guide, clear, mismatch)


def _residual(
    levels: np.ndarray, bands: np.ndarray, weights: np.ndarray, robust: bool = False
) -> np.ndarray:
    """What the best mix of `levels` leaves of `bands`, squared and summed over the bands."""
    mix = regress(levels, bands, weights, robust=robust)
    return np.square(bands - mixed(mix, levels)).sum(axis=0)


def _usual(
    left: np.ndarray, guide: np.ndarray, clear: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    """The squared residual of level that clear ground would have. It grows with detail that both
    images show, since a glint or a rare material fits the scene's mix less well."""
    energy = np.square(guide).sum(axis=0)
    shared = blur(clear.shape, _NEAR)(energy) * (mismatch < SUSPECT)
    usual = np.median(energy[clear]) + 1e-30
    return (np.median(left[clear]) + _LEAST_LEVEL * usual) * np.maximum(shared / usual - 1, 1)


def mixed(mix: np.ndarray, images: np.ndarray) -> np.ndarray:
    return np.tensordot(mix.astype(np.float32), images, 1)
