"""Measures the shift between HS and PAN, and the HS's MTF gain, from the pixels.

Under the right shift and gain, the reduced PAN's fine detail is a linear mix of the bands' fine
detail. The fit finds the shift and gain that leave the least of it unexplained.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.filters import AxisFilter, Filter, blur
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.regions import representative_regions
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN, Settings

_REACH = 2.5  # HS pixels searched each way
_PROBE_BANDS = 32
_FEWEST_SAMPLES = 60
_WORST_MISFIT = 0.6  # above this share of unexplained detail, the images say nothing of each other
_SMALLEST_SHIFT = 0.05  # PAN pixels
_GAIN_RANGE = (0.03, 0.7)
_GAIN_EVIDENCE = 0.75  # a measured gain must cut the misfit to this share


class _Part(NamedTuple):
    scene: Scene
    pan: np.ndarray
    usable: np.ndarray
    blur: Filter
    band_details: np.ndarray


def register(scene: Scene, settings: Settings) -> Scene:
    """The scene with the shift and gain that the settings give, or let the pixels decide."""
    fit_gain = isinstance(settings.mtf_gain, str)
    scene = replace(scene, mtf_gain=NOMINAL_MTF_GAIN if fit_gain else float(settings.mtf_gain))
    if settings.register == "off" and not fit_gain:
        return scene
    shift, gain = measure(scene, fit_gain)
    return replace(scene, shift=shift if settings.register == "auto" else (0.0, 0.0), mtf_gain=gain)


def measure(scene: Scene, fit_gain: bool) -> tuple[tuple[float, float], float]:
    """The shift in PAN pixels and the gain. Each keeps its stated value without clear evidence."""
    from scipy.optimize import least_squares  # slow to import

    no_evidence = (0.0, 0.0), scene.mtf_gain
    # All bands take part, so that a subset of them gets the same geometry.
    regions = representative_regions(replace(scene, indexes=_probe_bands(scene)))
    misfit = _Misfit([part for part in map(_prepare, regions) if part.usable.any()])
    if misfit.samples < _FEWEST_SAMPLES:
        return no_evidence
    ratios = np.array([axis.ratio for axis in scene.axes])
    start = misfit.coarse_shift(ratios, scene.mtf_gain)
    fit = least_squares(
        lambda shift: misfit((*shift, scene.mtf_gain)), start, x_scale=ratios, max_nfev=20
    )
    gain = scene.mtf_gain
    if fit_gain:
        bounds = [-np.inf, -np.inf, _GAIN_RANGE[0]], [np.inf, np.inf, _GAIN_RANGE[1]]
        joint = least_squares(misfit, [*fit.x, gain], bounds=bounds, max_nfev=20)
        if joint.cost < _GAIN_EVIDENCE * fit.cost and abs(joint.x[2] - gain) > 0.02:
            fit, gain = joint, round(float(joint.x[2]), 3)
    if 2 * fit.cost > _WORST_MISFIT:
        return no_evidence
    shift, slope = fit.x[:2], fit.jac[:, :2]
    # Neighbouring samples are not independent: count one in four.
    variance = 2 * fit.cost / (misfit.samples / 4)
    error = np.sqrt(np.diag(np.linalg.inv(slope.T @ slope + 1e-9 * np.eye(2))) * (variance + 1e-7))
    clear = (abs(shift) > np.maximum(3 * error, _SMALLEST_SHIFT)) & (error < 0.1 * ratios)
    if (clear & (abs(shift) > _REACH * ratios)).any():
        warn(f"HS and PAN seem more than {_REACH} HS pixels apart; register them before sharpening")
        return no_evidence
    down, right = np.where(clear, shift, 0).round(3).tolist()
    return (down, right), gain


def _probe_bands(scene: Scene) -> tuple[int, ...]:
    good = [index for index, band in enumerate(scene.hs.bands) if band.good] or [0]
    visible = [i for i in good if (scene.hs.bands[i].wavelength or 0) < 900][: len(good) // 2 + 1]
    chosen = {
        group[round(position)]
        for group in (good, visible)
        for position in np.linspace(0, len(group) - 1, min(len(group), _PROBE_BANDS // 2))
    }
    return tuple(sorted(chosen))


def _prepare(region: Scene) -> _Part:
    (pan,), (pan_valid,) = region.pan.read([0])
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
    details = np.stack([(band - smooth(band))[usable] for band in bands], axis=1)
    return _Part(region, standardise(pan, pan_valid)[0].astype(float), usable, smooth, details)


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
    return (low - part.blur(low))[part.usable]
