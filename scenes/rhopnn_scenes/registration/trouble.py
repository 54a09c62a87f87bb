"""Finds where the cube and the guide show different things: clouds and their shadows in either
image, and ground that changed between the two.

On clear ground, some mix of the cube's bands follows each band of the guide closely. That mix is
fitted anew on what seems clear, round after round. Ground is in trouble where the two part, both
in their fine detail and in their brightness.
"""

from copy import copy

import numpy as np
import scipy

from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.patches import Patch, corner_of
from rhopnn_scenes.image.regression import mixed, moments, principal_axes, regress
from rhopnn_scenes.image.statistics import equalising_weights
from rhopnn_scenes.registration.comparison import Comparison
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES
from rhopnn_scenes.scene.scene import Trouble

_ROUNDS, _ROBUST_ROUNDS, _TRIMMING_ROUNDS, _MOST_DIRECTIONS = 3, 5, 10, 4
_OUTLIER = 6.0  # a squared error of this many times the median one halves a pixel's weight
_NEAR = 1.0  # HS pixels: the window in which the two images are compared
_FAINT = 0.3  # detail with under this share of the usual energy gives little ground for doubt
_ALONE = 8.0  # how much stronger the cube's detail must be than the guide's to mismatch by a half
# A mismatch is 0 where the detail is equal, and 1 where it is unrelated or only one image has any.
_SUSPECT, _CERTAIN = 0.35, 0.6
# The share of one image's detail that a gain of any size and sign on the other's explains locally.
_UNRELATED, _RELATED = 0.3, 0.5
_RELATING = 1.5  # HS pixels: the window of that gain
# A squared error of brightness, over the usual one. The last is trouble whatever the detail says.
_OFF, _FAR_OFF, _PLAINLY_OFF = 3.0, 16.0, 60.0
_LEAST_ERROR = 0.01  # the usual one counts as at least this share of the energy of detail
_SPREAD = 3  # HS pixels: how far trouble is followed from where it is certain, or from a mask
_WIDESPREAD = 0.01  # with this share of certain trouble, whatever is suspect counts
_AROUND = np.ones((3, 3))


def find_trouble(comparison: Comparison) -> Patch | None:
    """None if there is none, or too little ground to tell."""
    if comparison.samples < FEWEST_SAMPLES or not all(x.any() for x in comparison.softened):
        return None
    comparison = _as_far_as_the_cube_can_tell(comparison)
    mismatch, weights = _mismatch(comparison)
    wrong, doubtful = _wrong_and_doubtful(comparison, weights, mismatch)
    doubtful = doubtful | _beyond_the_mask(comparison, mismatch, ~(wrong | doubtful))
    # A gap in some bands shows no trouble, but must not let the guide through in the midst of it.
    wrong = np.where(comparison.present, wrong, scipy.ndimage.binary_closing(wrong, _AROUND))
    states = np.select([wrong, doubtful & comparison.present], [Trouble.WRONG, Trouble.DOUBTFUL])
    corner = corner_of(comparison.scene.hs_window)
    return Patch(states.astype(np.uint8), corner) if states.any() else None


def troubled_share(trouble: Patch | None, comparison: Comparison) -> float:
    """Of the ground that `comparison` holds."""
    states = trouble.at(comparison.scene.hs_window)[comparison.present] if trouble else np.zeros(1)
    return float((states > 0).mean())


def _as_far_as_the_cube_can_tell(comparison: Comparison) -> Comparison:
    """A cube of fewer bands cannot imitate all of the guide's, and would take bright soil in a
    photo for cloud. So it is compared with the mixes of the guide that imitate it."""
    cube, guide = comparison.softened
    if len(cube) >= len(guide):
        return comparison
    weights = equalising_weights([cube, guide], comparison.usable) * comparison.weights
    mixes, fewer = regress(guide, cube, weights), copy(comparison)
    fewer.softened = cube, mixed(mixes, guide)
    fewer.guide_bands = mixed(mixes, comparison.guide_bands)
    return fewer


def _mismatch(comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the mismatch of the detail around it, and a weight that is low where that is
    high."""
    (cube, guide), usable = comparison.softened, comparison.usable
    near = blur(usable.shape, _NEAR)

    def energy(stack: np.ndarray) -> np.ndarray:
        return near(np.square(stack).sum(axis=0))

    weights = equal = equalising_weights([cube, guide], usable) * comparison.weights
    for _ in range(_ROUNDS):
        imitation = mixed(regress(cube, guide, weights), cube)
        both = energy(imitation) + energy(guide)
        mismatch = energy(imitation - guide) / (both + _FAINT * np.median(both[usable]) + 1e-30)
        weights = equal * (1 - mismatch).clip(0.02, 1) ** 2
    # The mix can be blind to a thin cloud in the cube, which then shows only by its strength.
    in_cube, in_guide = (x / (np.median(x[usable]) + 1e-30) for x in map(energy, (cube, guide)))
    return np.maximum(mismatch, in_cube / (in_cube + _ALONE * (in_guide + 1))), weights


def _wrong_and_doubtful(
    comparison: Comparison, weights: np.ndarray, mismatch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    usable, dilated = comparison.usable, scipy.ndimage.binary_dilation
    if not (certain := (mismatch > _CERTAIN) & usable).any():
        return certain, certain
    related = _relation(*comparison.softened, weights)
    if not (certain := certain & (related < _UNRELATED)).any():
        return certain, certain
    better_half = usable & (mismatch <= np.median(mismatch[usable]))
    off = _over_the_usual(comparison, _robust_error(comparison, weights), better_half, mismatch)
    suspect = mismatch > max(_SUSPECT, 2 * np.percentile(mismatch[usable], 25))
    # Strong trouble spoils the detail far around it, but the brightness only where it really lies.
    suspect = (certain | suspect) & dilated(off > _OFF) | (off > _FAR_OFF)
    wrong = dilated(certain, _AROUND, _SPREAD, suspect & (related < _RELATED)) & suspect
    if certain[usable].mean() <= _WIDESPREAD:
        return wrong, dilated(certain, _AROUND, _SPREAD, suspect) & suspect
    # Without the suspects, the fit is sharp enough to give the guide back to ground between clouds.
    off = _brightness_error(comparison, comparison.weights * ~suspect, mismatch)
    near = dilated(off > _FAR_OFF)
    return wrong & near, wrong | suspect & near | (off > _PLAINLY_OFF)


def _beyond_the_mask(comparison: Comparison, mismatch: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """A mask seldom covers the fringe of a cloud, which the sensor's blur spreads further."""
    masked = comparison.scene.excluded()
    if not masked.any():
        return masked
    fringe = scipy.ndimage.binary_dilation(masked, _AROUND, _SPREAD - 1)
    if (weights := comparison.weights * (clear & ~fringe)).sum() < FEWEST_SAMPLES:
        weights = comparison.weights * clear
    return fringe & (_brightness_error(comparison, weights, mismatch) > _FAR_OFF)


def _brightness_error(
    comparison: Comparison, weights: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    """The squared distance of the guide from the best mix of the cube's bands, over what clear
    ground would have. A plain fit bends to hide faint clouds and shadows, so it is made again and
    again on the half of the ground that it suits best (Rousseeuw and Van Driessen 2006)."""
    if weights.sum() < FEWEST_SAMPLES:
        return np.where(weights > 0, 0, np.inf)
    clear, kept, near = weights > 0, weights, blur(weights.shape, _NEAR)
    clear_share = near(clear * np.float32(1)) + 1e-20
    for _ in range(_TRIMMING_ROUNDS):
        left = _squared_error(comparison, kept)
        around = near(left * clear) / clear_share
        kept = weights * (around <= np.median(around[clear]))
    return _over_the_usual(comparison, left, clear, mismatch)


def _squared_error(comparison: Comparison, weights: np.ndarray) -> np.ndarray:
    bands, guide = comparison.levels, comparison.guide_bands
    bands = np.concatenate([bands, np.ones_like(bands[:1])])
    return np.square(guide - mixed(regress(bands, guide, weights), bands)).sum(axis=0)


def _robust_error(comparison: Comparison, weights: np.ndarray) -> np.ndarray:
    """Pixels that fit badly lose weight, round after round (Cauchy's weights)."""
    kept = weights
    for _ in range(_ROBUST_ROUNDS):
        left = _squared_error(comparison, kept)
        kept = weights / (1 + left / (_OUTLIER * np.median(left[weights > 0]) + 1e-30))
    return left


def _over_the_usual(
    comparison: Comparison, error: np.ndarray, clear: np.ndarray, mismatch: np.ndarray
) -> np.ndarray:
    """A glint or a rare material fits less well, so detail that both images show excuses it."""
    energy = np.square(comparison.softened[1]).sum(axis=0)
    usual = np.median(energy[clear]) + 1e-30
    excuse = np.maximum(blur(clear.shape, _NEAR)(energy) * (mismatch < _SUSPECT) / usual - 1, 1)
    return error / ((np.median(error[clear]) + _LEAST_ERROR * usual) * excuse)


def _relation(cube: np.ndarray, guide: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A rare material follows no mix that suits the rest of the scene, but both images show its
    shape. So this asks how far the other image explains the one with the stronger detail."""
    window, stacks = blur(weights.shape, _RELATING), []
    for stack in (cube[:_MOST_DIRECTIONS], guide):
        energies, axes = principal_axes(moments(stack, weights))
        stacks.append(mixed(axes[:_MOST_DIRECTIONS] / (energies.sum() + 1e-30) ** 0.5, stack))
    of_cube, of_guide = (np.array([window(x * x) for x in stack]) + 1e-20 for stack in stacks)
    shares = np.array([[window(a * b) ** 2 for b in stacks[1]] for a in stacks[0]])
    shares /= of_cube[:, None]
    shares /= of_guide
    cube_is_stronger = of_cube.sum(axis=0) > of_guide.sum(axis=0)
    in_cube = (shares.max(axis=1) * of_cube).sum(axis=0) / of_cube.sum(axis=0)
    in_guide = (shares.max(axis=0) * of_guide).sum(axis=0) / of_guide.sum(axis=0)
    return np.where(cube_is_stronger, in_cube, in_guide)
