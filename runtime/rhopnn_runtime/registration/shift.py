"""Measures one shift for the whole scene, the HS's MTF gain, and the gamma of an 8-bit guide.

The PAN is reduced to the HS grid, and its fine detail is regressed on the bands' fine detail. The
share that this regression cannot explain is the misfit. It is smallest under the right geometry.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rhopnn_runtime.image.filters import AxisFilter, Filter, blur
from rhopnn_runtime.image.statistics import equalising_weights, standardise
from rhopnn_runtime.registration.far_shift import far_shift
from rhopnn_runtime.registration.gauss_newton import Fit, gauss_newton
from rhopnn_runtime.scene.pair import Scene, Shift
from rhopnn_runtime.scene.regions import representative_regions

_REACH = 2.5  # HS pixels searched each way
_PROBE_BANDS, _FAR_DIRECTIONS = 32, 4
_FEWEST_SAMPLES = 60
_WORST_MISFIT = 0.6  # above this share of unexplained detail, the images say nothing of each other
_SMALLEST_SHIFT = 0.05  # PAN pixels
_GAIN_RANGE = (0.03, 0.7)
_GAIN_EVIDENCE = 0.75  # a measured gain must cut the misfit to this share
_SUSPECT_MISFIT, _CLOUD_EVIDENCE = 0.15, 0.7
_GAMMAS, _GAMMA_EVIDENCE = (1.0, 1.5, 1.8, 2.2), 0.9


class _Part(NamedTuple):
    scene: Scene
    pan: np.ndarray
    usable: np.ndarray
    blur: Filter
    band_details: np.ndarray
    weights: np.ndarray | float


class Measured(NamedTuple):
    shift: Shift
    gain: float
    misfit: float


def measure_gamma(scene: Scene) -> float:
    """The exponent under which an 8-bit colour guide is closest to a linear mix of the bands."""
    if scene.pan.dtype != np.uint8 or scene.pan.count < 3:
        return 1.0
    misfit = _misfit_of(replace(scene, guide_gamma=_GAMMAS[1]))
    if misfit.samples < _FEWEST_SAMPLES:
        return 1.0
    guess = *_fit_shift(misfit, scene).x, scene.mtf_gain
    costs = [np.square(_misfit_of(replace(scene, guide_gamma=g))(guess)).sum() for g in _GAMMAS]
    return _GAMMAS[np.argmin(costs)] if min(costs) < _GAMMA_EVIDENCE * costs[0] else 1.0


def _misfit_of(scene: Scene, equalised: bool = False) -> "_Misfit":
    # All bands take part, so that a subset of them gets the same geometry.
    regions = representative_regions(replace(scene, indexes=probe_bands(scene)))
    parts = (_prepare(region.straightened(), equalised) for region in regions)
    return _Misfit([part for part in parts if part.usable.any()])


def _fit_shift(misfit: "_Misfit", scene: Scene) -> Fit:
    start = misfit.coarse_shift(np.array([axis.ratio for axis in scene.axes]), scene.mtf_gain)
    return gauss_newton(lambda shift: misfit((*shift, scene.mtf_gain)), start)


def measure_shift(scene: Scene, fit_gain: bool) -> Measured:
    """The shift and the gain. Each keeps its stated value without clear evidence."""
    no_evidence, misfit = Measured((0.0, 0.0), scene.mtf_gain, 1.0), _misfit_of(scene)
    if misfit.samples < _FEWEST_SAMPLES:
        return no_evidence
    if near := _measure_nearby(scene, misfit, fit_gain):
        return near
    if (steps := far_shift(misfit.as_images(scene.mtf_gain))) is None:
        return no_evidence
    down, right = (scene.warped_sampling.placement.matrix @ steps).tolist()
    moved = replace(scene, shift=(down, right))
    misfit = _misfit_of(moved)
    if misfit.samples < _FEWEST_SAMPLES or not (rest := _measure_nearby(moved, misfit, fit_gain)):
        return no_evidence
    return rest._replace(shift=(round(down + rest.shift[0], 3), round(right + rest.shift[1], 3)))


def _measure_nearby(scene: Scene, misfit: "_Misfit", fit_gain: bool) -> Measured | None:
    ratios, fit = np.array([axis.ratio for axis in scene.axes]), _fit_shift(misfit, scene)
    if 2 * fit.cost > _SUSPECT_MISFIT:  # a few clouds can hold most of an image's detail
        equalised = _misfit_of(scene, equalised=True)
        if (other := _fit_shift(equalised, scene)).cost < _CLOUD_EVIDENCE * fit.cost:
            misfit, fit, fit_gain = equalised, other, False
    gain = scene.mtf_gain
    if fit_gain:
        bounds = [-np.inf, -np.inf, _GAIN_RANGE[0]], [np.inf, np.inf, _GAIN_RANGE[1]]
        joint = gauss_newton(lambda guess: misfit(tuple(guess)), np.r_[fit.x, gain], bounds)
        if joint.cost < _GAIN_EVIDENCE * fit.cost and abs(joint.x[2] - gain) > 0.02:
            fit, gain = joint, round(float(joint.x[2]), 3)
    if 2 * fit.cost > _WORST_MISFIT:
        return None
    shift, slope = fit.x[:2], fit.slopes[:, :2]
    # Neighbouring samples are not independent: count one in four.
    variance = 2 * fit.cost / (misfit.samples / 4)
    error = np.sqrt(np.diag(np.linalg.inv(slope.T @ slope + 1e-9 * np.eye(2))) * (variance + 1e-7))
    clear = (abs(shift) > np.maximum(3 * error, _SMALLEST_SHIFT)) & (error < 0.1 * ratios)
    shift = np.where(clear, shift, 0)
    if scene.placement:  # it was measured along the HS's rows and columns
        shift = scene.placement.matrix @ (shift / ratios)
    down, right = shift.round(3).tolist()
    return Measured((down, right), gain, 2 * fit.cost)


def probe_bands(scene: Scene) -> tuple[int, ...]:
    """A sample of the bands, with extra ones in the range that a PAN usually covers."""
    good = [index for index in scene.own_bands if scene.hs.bands[index].good] or [0]
    visible = [i for i in good if (scene.hs.bands[i].wavelength or 0) < 900][: len(good) // 2 + 1]
    chosen = {
        group[round(position)]
        for group in (good, visible)
        for position in np.linspace(0, len(group) - 1, min(len(group), _PROBE_BANDS // 2))
    }
    return tuple(sorted(chosen))


def _prepare(region: Scene, equalised: bool) -> _Part:
    """If `equalised`, ground with strong detail in either image weighs no more than the rest."""
    (pan,), (pan_valid,) = region.intensity.read([0])
    values, valid = region.hs.read(region.indexes, region.hs_window)
    filled = valid.mean(axis=(1, 2))
    keep = filled >= 0.9 * filled.max()
    values, valid = values[keep], valid[keep]
    usable = valid.all(axis=0) & (region.sampling.down(pan_valid.astype(np.float32)) > 0.99)
    # Clear of gaps by the search's reach and the filters', and of the frame by the reach alone.
    usable = ndimage.binary_erosion(usable, np.ones((3, 3)), iterations=5, border_value=1)
    frame = 3 if min(usable.shape) >= 16 else 1
    usable[:frame] = usable[-frame:] = usable[:, :frame] = usable[:, -frame:] = False
    smooth = blur(usable.shape, 1.0)
    bands = (standardise(*band)[0].astype(float) for band in zip(values, valid, strict=True))
    details, pan = np.array([band - smooth(band) for band in bands]), standardise(pan, pan_valid)[0]
    weights: np.ndarray | float = 1.0
    if equalised and usable.any():
        low = region.sampling.down(pan)
        weights = np.sqrt(equalising_weights([details, (low - smooth(low))[None]], usable)[usable])
    return _Part(
        region, pan.astype(float), usable, smooth, (details[:, usable] * weights).T, weights
    )


class _Misfit:
    """For (rows, columns, gain): what the bands leave of the reduced PAN's detail, of norm ≤ 1."""

    def __init__(self, parts: list[_Part]) -> None:
        self._parts = parts
        self.samples = sum(len(part.band_details) for part in parts)
        self._bases = [self._basis(part.band_details) for part in parts]
        self._reduced_rows = lru_cache(2)(partial(_reduce_rows, parts))  # for steps sideways

    @staticmethod
    def _basis(details: np.ndarray) -> np.ndarray:
        vectors, strengths, _ = np.linalg.svd(details, full_matrices=False)
        # Few regressors for few samples, or they would explain anything.
        return vectors[:, strengths > 1e-6 * strengths[0]][:, : len(details) // 12]

    def __call__(self, guess: tuple[float, ...]) -> np.ndarray:
        down, right, gain = guess
        halves = self._reduced_rows(down, gain)
        details = [
            _detail(part, (_reduction(part, 1, right, gain).matrix @ half).T)
            for part, half in zip(self._parts, halves, strict=True)
        ]
        total = np.sqrt(sum(np.square(detail).sum() for detail in details))
        if total == 0:
            return np.full(self.samples, self.samples**-0.5)
        left = [d - basis @ (basis.T @ d) for d, basis in zip(details, self._bases, strict=True)]
        return np.concatenate(left) / total

    def as_images(self, gain: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each part, the reduced PAN's detail and the strongest directions of the bands'."""
        found = []
        for part, basis in zip(self._parts, self._bases, strict=True):
            low = Filter(*(_reduction(part, axis, 0, gain) for axis in (0, 1)))(part.pan)
            bands = np.zeros((min(basis.shape[1], _FAR_DIRECTIONS), *low.shape))
            bands[:, part.usable] = basis.T[: len(bands)]
            found.append(((low - part.blur(low)) * part.usable, bands))
        return found

    def coarse_shift(self, ratios: np.ndarray, gain: float) -> np.ndarray:
        """The best shift on a half-pixel grid. Among equals, as on stripes, the smallest wins."""
        steps = np.arange(-_REACH, _REACH + 0.1, 0.5)
        total, explained = np.zeros((2, len(steps), len(steps)))
        for part, basis in zip(self._parts, self._bases, strict=True):
            pan = part.pan.astype(np.float32)  # enough here, though not for the fit's differences
            downs, rights = (
                [_reduction(part, axis, step * ratio, gain) for step in steps]
                for axis, ratio in enumerate(ratios)
            )
            for row, down in enumerate(downs):
                details = np.array([_detail(part, Filter(down, r)(pan)) for r in rights], float)
                total[row] += np.square(details).sum(axis=1)
                explained[row] += np.square(details @ basis).sum(axis=1)
        costs = 0.01 * np.hypot(*np.ix_(steps, steps)) - explained / np.maximum(total, 1e-300)
        return steps[list(np.unravel_index(costs.argmin(), costs.shape))] * ratios


def _reduction(part: _Part, axis: int, shift: float, gain: float) -> AxisFilter:
    return part.scene.sampling.axes[axis].shifted(shift).reduction(gain)


def _reduce_rows(parts: list[_Part], shift: float, gain: float) -> list[np.ndarray]:
    return [(_reduction(part, 0, shift, gain).matrix @ part.pan).T.copy() for part in parts]


def _detail(part: _Part, low: np.ndarray) -> np.ndarray:
    return (low - part.blur(low))[part.usable] * part.weights
