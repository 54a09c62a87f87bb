"""Measures where each HS pixel really looked, and how blurred it is.

Some mix of the cube's bands equals the reduced guide. In a resampled cube the two differ, and to
first order that misfit is the guide's slopes and curvatures times five unknowns for each pixel. A
real guide differs from any mix for other reasons too, so the result is used only with evidence.
"""

from collections.abc import Iterable

import numpy as np

from rhopnn_scenes.image.patches import Patch, corner_of
from rhopnn_scenes.image.regression import mixed, moments, principal_axes, regress
from rhopnn_scenes.registration.comparison import Comparison
from rhopnn_scenes.registration.scatter_model import UNKNOWNS, Equations, Spread
from rhopnn_scenes.registration.scatter_pattern import Waves
from rhopnn_scenes.registration.shift import TRUSTED_MISFIT
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES
from rhopnn_scenes.scene.scatter import Scatter

_FINEST, _FINE = 0.5, 1.5  # HS pixels: scatter shows in what is finer than these blurs
_COARSE = 0.8, 3.0  # and it spares the detail between these two
_MOST_DIRECTIONS = 4  # of the guide's colour
_MOST_LEARNED = 4000  # pixels
_MOST_WAVES = 12
_A_WAVE = 36.0  # a strength that chance reaches in about one scene of ten
# Evidence is a misfit that is much finer than the guide's own detail, or else a plain wave.
_EXCESS, _A_PATTERN = 2.6, 120.0
_TROUBLED = 0.15  # of the ground
_SLOWEST = 0.08  # cycles a pixel: a slower wave may be the ground's own
_SMALLEST_SHARE = 0.02  # a smaller misfit is not worth looking into
# The least error that is corrected. Noise can feign the second, so the first needs a wave as well.
_WITH_A_WAVE, _WITHOUT, _A_LIKELY_WAVE = 0.003, 0.02, 48.0
# The guide was resampled too. Moves of under this many of its pixels may be its own, if they make
# up this share of the error.
_GUIDES_OWN, _MOSTLY_MOVES = 0.2, 0.45


def measure_scatter(comparison: Comparison, is_certain: bool = False) -> Scatter | None:
    """None without evidence of resampling, unless that `is_certain` or the product states it."""
    hs, window = comparison.scene.hs, comparison.scene.hs_window
    is_certain = is_certain or bool(hs.resampling)
    known = np.zeros((UNKNOWNS, *comparison.weights.shape), np.float32)
    if hs.looked:
        known[:2] = np.nan_to_num(hs.looked.read([0, 1], window)[0])
    if comparison.samples < FEWEST_SAMPLES or not comparison.details.any():
        return None
    misfit = _Misfit(comparison)
    if not is_certain and misfit.share < _SMALLEST_SHARE:
        return None
    equations, counted = misfit.equations(), misfit.counted
    values = np.ascontiguousarray(known.reshape(UNKNOWNS, -1).T)
    geometry = comparison.scene.geometry
    # Under a guide that fits badly, scatter could explain any misfit. So it needs some wave, unless
    # a field has shown that the pixels really are displaced.
    is_credible = geometry.misfit <= TRUSTED_MISFIT or geometry.field
    needed = _A_PATTERN if misfit.excess <= _EXCESS else 0 if is_credible else _A_LIKELY_WAVE
    if comparison.scene.excluded().mean() > _TROUBLED:  # specks of missed trouble look like scatter
        needed = _A_PATTERN
    if (fitted := _with_waves(equations, values, misfit, 0 if is_certain else needed)) is None:
        return None
    spread, strength = fitted
    rest, variances = spread.solved(equations.less(values))
    values += rest
    energies = np.square(equations.slopes[counted]).sum(axis=1) / misfit.detail_energy
    squares = np.square(values[counted]) + variances[counted]
    errors, position = (energies * squares).mean(axis=0), float(squares[:, :2].mean() ** 0.5)
    error = float(errors.sum())
    is_small = error < (_WITH_A_WAVE if strength > _A_LIKELY_WAVE else _WITHOUT)
    only_moves = errors[:2].sum() > _MOSTLY_MOVES * error
    if not is_certain and (
        is_small or (only_moves and position * comparison.scene.ratio < _GUIDES_OWN)
    ):
        return None
    images = np.ascontiguousarray(values.T).reshape(known.shape)
    return Scatter(
        Patch(images, corner_of(window)), position, float(values[counted, 2:4].mean()), error
    )


def _with_waves(
    equations: Equations, values: np.ndarray, misfit: "_Misfit", needed: float
) -> tuple[Spread, float] | None:
    """Adds the regular pattern to `values`. Returns the spread of what is left and the strength of
    the plainest wave, unless that is under `needed`."""
    counted, strength = misfit.counted, 0.0
    spread = Spread.learned(equations.at(counted).less(values[counted]))
    waves = Waves(misfit.shape, *spread.whitened(equations.less(values)))
    waves.add(np.zeros(2))
    for _ in range(_MOST_WAVES):
        frequency, found = waves.strongest()
        if found <= _A_WAVE:
            break
        strength = max(strength, found * (np.hypot(*frequency) > _SLOWEST))
        waves.add(frequency)
    if strength < needed:
        return None
    values += waves.pattern
    return Spread.learned(equations.at(counted).less(values[counted]), spread), strength


class _Misfit:
    """The guide as the cube shows it, less the reduced guide, in the guide's strongest colours."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison, weights = comparison, comparison.weights
        self.shape = weights.shape[0], weights.shape[1]
        coarse = self._between(comparison.guide_bands, *_COARSE)
        self._axes = principal_axes(moments(coarse, weights))[1][:_MOST_DIRECTIONS]
        self._guide, coarse = mixed(self._axes, comparison.guide_bands), mixed(self._axes, coarse)
        mix = regress(self._between(comparison.levels, *_COARSE), coarse, weights)
        left = mixed(mix, comparison.levels) - self._guide
        self._fine = self._between(left, 0, _FINE)

        def energy(images: np.ndarray) -> float:
            return float(np.trace(moments(images, weights))) + 1e-30

        self.detail_energy = energy(self._between(self._guide, 0, _FINE))
        # The share of the guide's finest detail that is misfit, and how much more that is than for
        # its coarse detail. A guide that is merely no mix of the bands has the same share in both.
        self.share = energy(self._between(left, 0, _FINEST)) / energy(
            self._between(self._guide, 0, _FINEST)
        )
        self.excess = self.share * energy(coarse) / energy(self._between(left, *_COARSE))
        clear = np.flatnonzero(weights >= weights.max() / 2)
        self.counted = clear[:: len(clear) // _MOST_LEARNED | 1]

    def _between(self, images: Iterable[np.ndarray], finer: float, coarser: float) -> np.ndarray:
        mean = self._comparison.local_mean
        return np.array([(mean(x, finer) if finer else x) - mean(x, coarser) for x in images])

    def equations(self) -> Equations:
        comparison, (count, *shape) = self._comparison, self._guide.shape
        blurred = mixed(self._axes, np.array(comparison.guide.bands))
        present = comparison.present.astype(np.float32)
        slopes = np.empty((comparison.weights.size, count, UNKNOWNS), np.float32)
        for unknown, unit in enumerate(np.eye(UNKNOWNS, dtype=np.float32)):
            moved = comparison.guide.sampling.sensing(
                comparison.centres, np.broadcast_to(unit[:, None, None], (UNKNOWNS, *shape))
            )
            slopes[..., unknown] = (
                ((np.array([*map(moved, blurred)]) - self._guide) * present).reshape(count, -1).T
            )
        return Equations(slopes, (self._fine * present).reshape(count, -1).T)
