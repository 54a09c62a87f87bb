"""Finds where the cube and the guide show different things: clouds and their shadows in either
image, and ground that changed between the two.

On clear ground, some mixes of the cube's bands follow some mixes of the guide's closely. These are
the canonical pairs (Hotelling 1936), and they are fitted anew on what seems clear, round after
round, as in IR-MAD (Nielsen 2007). Ground is in trouble where the pairs part, in level and in
detail.
"""

from functools import partial

import numpy as np
import scipy

from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.regression import canonical_pairs, moments, regress
from rhopnn_runtime.image.statistics import equalising_weights
from rhopnn_runtime.image.windows import Patch, corner_of
from rhopnn_runtime.registration.comparison import Comparison
from rhopnn_runtime.registration.levels import SUSPECT, mixed, off_level, off_the_clear_half
from rhopnn_runtime.scene.sample import FEWEST_SAMPLES
from rhopnn_runtime.scene.scene import Trouble

_ROUNDS, _MOST_PAIRS = 3, 4
_SOFTENING = 0.6  # HS pixels: hides the scatter of a resampled cube, which is no trouble
_NEAR = 1.0  # HS pixels: the window in which the two images' detail is compared
_FAINT = 0.3  # detail with under this share of the usual energy gives little ground for doubt
_CLOSEST = 0.95  # a pair that correlates better counts no more, so that no single one rules
# A mismatch is 0 where the detail is equal, and 1 where it is unrelated or only one image has any.
_CERTAIN = 0.6
# The share of one image's detail that a gain of any size and sign on the other's explains locally.
_UNRELATED, _RELATED = 0.3, 0.5
_RELATING = 1.5  # HS pixels: the window of that gain
_ALONE = 8.0  # how much stronger the cube's detail must be than the guide's to mismatch by a half
# A squared residual of level, over the median one. The last is trouble whatever the detail says.
_OFF_LEVEL, _FAR_LEVEL, _FAINT_LEVEL = 3.0, 16.0, 60.0
_SPREAD = 3  # HS pixels: how far trouble is followed from where it is certain
_WIDESPREAD = 0.01  # with this share of certain trouble, whatever is suspect counts
_FRINGE = 2  # HS pixels: how far a cloud is followed beyond its mask
_AROUND = np.ones((3, 3))


def find_trouble(comparison: Comparison) -> Patch | None:
    """None if there is none, or too little ground to tell."""
    if comparison.samples < FEWEST_SAMPLES:
        return None
    soften = blur(comparison.usable.shape, _SOFTENING)
    cube = np.array([*map(soften, comparison.details)])
    guide = np.array([soften(comparison.detail(band)) for band in comparison.guide_bands])
    if not (guide.any() and cube.any()):
        return None
    mismatch, weights = _evidence(comparison, cube, guide)
    wrong, doubtful = _wrong_and_doubtful(comparison, cube, guide, weights, mismatch)
    doubtful = doubtful | _beyond_the_mask(comparison, guide, mismatch, ~(wrong | doubtful))
    # A gap in some bands shows no trouble, but must not let the guide through in the midst of it.
    wrong = np.where(comparison.present, wrong, scipy.ndimage.binary_closing(wrong, _AROUND))
    states = np.select([wrong, doubtful & comparison.present], [Trouble.WRONG, Trouble.DOUBTFUL])
    corner = corner_of(comparison.scene.hs_window)
    return Patch(states.astype(np.uint8), corner) if states.any() else None


def _wrong_and_doubtful(
    comparison: Comparison,
    cube: np.ndarray,
    guide: np.ndarray,
    weights: np.ndarray,
    mismatch: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    usable, dilated = comparison.usable, scipy.ndimage.binary_dilation
    if not (certain := (mismatch > _CERTAIN) & usable).any():
        return certain, certain
    related = _relation(cube[:_MOST_PAIRS], guide, weights)
    if not (certain := certain & (related < _UNRELATED)).any():
        return certain, certain
    off = off_level(comparison, guide, weights, mismatch)
    suspect = mismatch > max(SUSPECT, 2 * np.percentile(mismatch[usable], 25))
    # Strong trouble spoils the detail far around it, but the level only where it really lies.
    suspect = (certain | suspect) & dilated(off > _OFF_LEVEL) | (off > _FAR_LEVEL)
    grown = partial(dilated, certain, _AROUND, _SPREAD)
    wrong = grown(suspect & (related < _RELATED)) & suspect
    if certain[usable].mean() <= _WIDESPREAD:
        return wrong, grown(suspect) & suspect
    # This fit is sharp enough to give the guide back to the clear ground between clouds.
    off = off_the_clear_half(comparison, guide, comparison.weights * ~suspect, mismatch)
    near = dilated(off > _FAR_LEVEL)
    return wrong & near, wrong | suspect & near | (off > _FAINT_LEVEL)


def _beyond_the_mask(
    comparison: Comparison, guide: np.ndarray, mismatch: np.ndarray, clear: np.ndarray
) -> np.ndarray:
    """A mask seldom covers the fringe of a cloud, which the sensor's blur spreads further."""
    masked = comparison.scene.excluded()
    if not masked.any():
        return masked
    fringe = scipy.ndimage.binary_dilation(masked, _AROUND, _FRINGE)
    if (weights := comparison.weights * (clear & ~fringe)).sum() < FEWEST_SAMPLES:
        weights = comparison.weights * clear
    return fringe & (off_the_clear_half(comparison, guide, weights, mismatch) > _FAR_LEVEL)


def troubled_share(trouble: Patch | None, comparison: Comparison) -> float:
    """Of the ground that `comparison` holds."""
    states = trouble.at(comparison.scene.hs_window)[comparison.present] if trouble else np.zeros(1)
    return float((states > 0).mean())


def _relation(cube: np.ndarray, guide: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A rare material follows no mix that suits the rest of the scene, but both images show its
    shape. So this asks how far the other image explains the one with the stronger detail."""
    window = blur(weights.shape, _RELATING)
    stacks = []
    for stack in (cube, guide):
        energies, axes = np.linalg.eigh(moments(stack, weights))
        stacks.append(mixed(axes.T[::-1][:_MOST_PAIRS] / (energies.sum() + 1e-30) ** 0.5, stack))
    of_cube, of_guide = (np.array([window(x * x) for x in stack]) + 1e-20 for stack in stacks)
    shares = np.array([[window(a * b) ** 2 for b in stacks[1]] for a in stacks[0]])
    shares /= of_cube[:, None]
    shares /= of_guide
    cube_is_stronger = of_cube.sum(axis=0) > of_guide.sum(axis=0)
    in_cube = (shares.max(axis=1) * of_cube).sum(axis=0) / of_cube.sum(axis=0)
    in_guide = (shares.max(axis=0) * of_guide).sum(axis=0) / of_guide.sum(axis=0)
    return np.where(cube_is_stronger, in_cube, in_guide)


def _evidence(
    comparison: Comparison, cube: np.ndarray, guide: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the mismatch of the detail around it, and a weight that is low where that is
    high."""
    usable = comparison.usable
    weights = equal = equalising_weights([cube, guide], usable) * comparison.weights
    for _ in range(_ROUNDS):
        of_cube, of_guide, correlations = canonical_pairs(cube, guide, weights, _MOST_PAIRS)
        strength = (1 / (1 - correlations.clip(0, _CLOSEST) ** 2) - 1)[:, None] ** 0.5
        pairs = mixed(strength * of_cube, cube), mixed(strength * of_guide, guide)
        # A pair can be blind to a white cloud in a guide of several bands, so its own bands count
        # too.
        imitation = mixed(regress(cube, guide, weights), cube)
        mismatch = np.maximum(_mismatch(*pairs, usable), _mismatch(imitation, guide, usable))
        weights = equal * (1 - mismatch).clip(0.02, 1) ** 2
    # So can a mix of the cube's bands be to a thin cloud, which then shows only by its strength.
    near = blur(usable.shape, _NEAR)
    in_cube, in_guide = (near(np.square(stack).sum(axis=0)) for stack in (cube, guide))
    in_cube, in_guide = (x / (np.median(x[usable]) + 1e-30) for x in (in_cube, in_guide))
    return np.maximum(mismatch, in_cube / (in_cube + _ALONE * (in_guide + 1))), weights


def _mismatch(a: np.ndarray, b: np.ndarray, usable: np.ndarray) -> np.ndarray:
    near = blur(usable.shape, _NEAR)
    apart, energy = (near(x.sum(axis=0)) for x in (np.square(a - b), a * a + b * b))
    return apart / (energy + _FAINT * np.median(energy[usable]) + 1e-30)
