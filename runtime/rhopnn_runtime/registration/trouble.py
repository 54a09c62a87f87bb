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
from rhopnn_runtime.scene.sample import FEWEST_SAMPLES
from rhopnn_runtime.scene.scene import Trouble

_ROUNDS, _CONCENTRATING, _MOST_PAIRS = 3, 10, 4
_SOFTENING = 0.6  # HS pixels: hides the scatter of a resampled cube, which is no trouble
_NEAR = 1.0  # HS pixels: the window in which the two images' detail is compared
_FAINT = 0.3  # detail with under this share of the usual energy gives little ground for doubt
_CLOSEST = 0.95  # a pair that correlates better counts no more, so that no single one rules
# A mismatch is 0 where the detail is equal, and 1 where it is unrelated or only one image has any.
_CERTAIN, _SUSPECT = 0.6, 0.35
# The share of one image's detail that a gain of any size and sign on the other's explains locally.
_UNRELATED, _RELATED = 0.3, 0.5
_RELATING = 1.5  # HS pixels: the window of that gain
_ALONE = 8.0  # how much stronger the cube's detail must be than the guide's to mismatch by a half
# A squared residual of level, over the median one. The last is trouble whatever the detail says.
_OFF_LEVEL, _FAR_LEVEL, _FAINT_LEVEL = 3.0, 16.0, 60.0
_LEAST_LEVEL = 0.01  # that median counts as at least this share of the usual energy of detail
_SPREAD = 3  # HS pixels: how far trouble is followed from where it is certain
_WIDESPREAD = 0.01  # with this share of certain trouble, whatever is suspect counts


def find_trouble(comparison: Comparison) -> Patch | None:
    """None if there is none, or too little ground to tell."""
    if comparison.scene.for_paper or comparison.samples < FEWEST_SAMPLES:
        return None
    usable, soften = comparison.usable, blur(comparison.usable.shape, _SOFTENING)
    cube = np.array([*map(soften, comparison.details)])
    guide = np.array([soften(comparison.detail(band)) for band in comparison.guide_bands])
    if not (guide.any() and cube.any()):
        return None
    mismatch, weights = _evidence(comparison, cube, guide)
    if not (mismatch[usable] > _CERTAIN).any():
        return None
    related = _relation(cube[:_MOST_PAIRS], guide, weights)
    certain = (mismatch > _CERTAIN) & (related < _UNRELATED) & usable
    if not certain.any():
        return None
    off = _far_level(comparison, guide, weights, mismatch)
    suspect = mismatch > max(_SUSPECT, 2 * np.percentile(mismatch[usable], 25))
    # Strong trouble spoils the detail far around it, but the level only where it really lies.
    suspect = (certain | suspect) & scipy.ndimage.binary_dilation(off > _OFF_LEVEL) | (
        off > _FAR_LEVEL
    )
    grown = partial(scipy.ndimage.binary_dilation, certain, np.ones((3, 3)), _SPREAD)
    wrong = grown(suspect & (related < _RELATED)) & suspect
    if certain[usable].mean() > _WIDESPREAD:
        off = _off_the_clear_half(comparison, guide, comparison.weights * ~suspect)
        doubtful = suspect & scipy.ndimage.binary_dilation(off > _FAR_LEVEL) | (off > _FAINT_LEVEL)
    else:
        doubtful = grown(suspect) & suspect
    states = np.select([wrong, doubtful], [Trouble.WRONG, Trouble.DOUBTFUL]) * comparison.present
    return Patch(states.astype(np.uint8), corner_of(comparison.scene.hs_window))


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
        stacks.append(_mixed(axes.T[::-1][:_MOST_PAIRS] / (energies.sum() + 1e-30) ** 0.5, stack))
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
        pairs = _mixed(strength * of_cube, cube), _mixed(strength * of_guide, guide)
        # A pair can be blind to a white cloud in a guide of several bands, so its own bands count
        # too.
        imitation = _mixed(regress(cube, guide, weights), cube)
        mismatch = np.maximum(_mismatch(*pairs, usable), _mismatch(imitation, guide, usable))
        weights = equal * (1 - mismatch).clip(0.02, 1) ** 2
    # So can a mix of the cube's bands be to a thin cloud, which then shows only by its strength.
    near = blur(usable.shape, _NEAR)
    in_cube, in_guide = (near(np.square(stack).sum(axis=0)) for stack in (cube, guide))
    in_cube, in_guide = (x / (np.median(x[usable]) + 1e-30) for x in (in_cube, in_guide))
    return np.maximum(mismatch, in_cube / (in_cube + _ALONE * (in_guide + 1))), weights


def _far_level(
    comparison: Comparison, guide: np.ndarray, weights: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    """How far each pixel of the guide lies from what the cube makes likely."""
    usable = comparison.usable
    levels = np.concatenate([comparison.levels, np.ones_like(guide[:1])])
    mix = regress(levels, comparison.guide_bands, weights, robust=True)
    left = np.square(comparison.guide_bands - _mixed(mix, levels)).sum(axis=0)
    clear = usable & (mismatch <= np.median(mismatch[usable]))
    floor = _LEAST_LEVEL * np.median(np.square(guide).sum(axis=0)[clear])
    return left / (np.median(left[clear]) + floor + 1e-30)


def _off_the_clear_half(
    comparison: Comparison, guide: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """As `_far_level`, for a scene with much trouble. Beside plain clouds there are faint ones, and
    shadows, which a fit bends to hide. So it is made again and again on the half of the ground
    that it suits best (Rousseeuw and Van Driessen 2006)."""
    if weights.sum() < FEWEST_SAMPLES:
        return np.where(weights > 0, 0, np.inf)
    levels = np.concatenate([comparison.levels, np.ones_like(guide[:1])])
    clear, kept, near = weights > 0, weights, blur(weights.shape, _NEAR)
    for _ in range(_CONCENTRATING):
        mix = regress(levels, comparison.guide_bands, kept)
        left = np.square(comparison.guide_bands - _mixed(mix, levels)).sum(axis=0)
        around = near(left * clear) / (near(clear * np.float32(1)) + 1e-20)
        kept = weights * (around <= np.median(around[clear]))
    floor = _LEAST_LEVEL * np.median(np.square(guide).sum(axis=0)[clear])
    return left / (np.median(left[clear]) + floor)


def _mixed(mix: np.ndarray, images: np.ndarray) -> np.ndarray:
    return np.tensordot(mix.astype(np.float32), images, 1)


def _mismatch(a: np.ndarray, b: np.ndarray, usable: np.ndarray) -> np.ndarray:
    near = blur(usable.shape, _NEAR)
    apart, energy = (near(x.sum(axis=0)) for x in (np.square(a - b), a * a + b * b))
    return apart / (energy + _FAINT * np.median(energy[usable]) + 1e-30)
