"""Measures one shift for the whole scene, the HS's MTF gain, and the gamma of an 8-bit guide."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rhopnn_scenes.registration.far_shift import far_shift
from rhopnn_scenes.registration.gauss_newton import Fit, gauss_newton
from rhopnn_scenes.registration.misfit import Misfit, misfit_of
from rhopnn_scenes.scene.geometry import Shift
from rhopnn_scenes.scene.scene import Scene

FEWEST_FOR_A_SHIFT = 60
_WORST_MISFIT = 0.6  # above this share of unexplained detail, the images say nothing of each other
_SMALLEST_SHIFT = 0.05  # guide pixels
TRUSTED_MISFIT = 0.1  # under a larger one, a displacement or a wrong guide can pass for blur
_GAIN_RANGE = (0.03, 0.7)
_GAIN_EVIDENCE = 0.75  # a measured gain must cut the misfit to this share
_SUSPECT_MISFIT, _CLOUD_EVIDENCE = 0.15, 0.7
_ROBUST_ROUNDS = 5
_GAMMAS, _GAMMA_EVIDENCE = (1.0, 1.5, 1.8, 2.2), 0.9


class Measured(NamedTuple):
    shift: Shift
    gain: float
    misfit: float
    fitted: Shift = (0.0, 0.0)  # the shift of least misfit, even without clear evidence for it
    error: float = np.inf  # its standard error
    gain_is_rough: bool = True  # whether the guide fits too badly to confirm the gain

    @property
    def of_the_gain(self) -> dict[str, float]:
        """As `Geometry` takes it."""
        return {"mtf_gain": self.gain, "misfit": self.misfit, "gain_is_rough": self.gain_is_rough}


def measure_gamma(scene: Scene) -> float:
    """The exponent under which an 8-bit colour guide is closest to a linear mix of the bands."""
    if scene.guide.dtype != np.uint8 or scene.guide.count < 3:
        return 1.0
    misfit = misfit_of(scene.with_geometry(guide_gamma=_GAMMAS[1]))
    if misfit.samples < FEWEST_FOR_A_SHIFT:
        return 1.0
    guess = *_fit_shift(misfit, scene).x, scene.geometry.mtf_gain
    costs = [np.square(misfit_of(scene.with_geometry(guide_gamma=g))(guess)).sum() for g in _GAMMAS]
    return _GAMMAS[np.argmin(costs)] if min(costs) < _GAMMA_EVIDENCE * costs[0] else 1.0


def _at_gain(misfit: Misfit, gain: float, shift: np.ndarray) -> np.ndarray:
    return misfit((*shift, gain))


def _fit_shift(misfit: Misfit, scene: Scene) -> Fit:
    start = misfit.coarse_shift(
        np.array([axis.ratio for axis in scene.axes]), scene.geometry.mtf_gain
    )
    return gauss_newton(partial(_at_gain, misfit, scene.geometry.mtf_gain), start)


def measure_shift(scene: Scene, fit_gain: bool) -> Measured:
    """The shift and the gain. Each keeps its stated value without clear evidence."""
    no_evidence, misfit = Measured((0.0, 0.0), scene.geometry.mtf_gain, 1.0), misfit_of(scene)
    if misfit.samples < FEWEST_FOR_A_SHIFT:
        return no_evidence
    if near := _measure_nearby(scene, misfit, fit_gain):
        return near
    if (steps := far_shift(misfit.as_images(scene.geometry.mtf_gain))) is None:
        return no_evidence
    down, right = (scene.warped_sampling.placement.matrix @ steps).tolist()
    moved = scene.with_geometry(shift=(down, right))
    misfit = misfit_of(moved)
    if misfit.samples < FEWEST_FOR_A_SHIFT or not (
        rest := _measure_nearby(moved, misfit, fit_gain)
    ):
        return no_evidence
    shift, fitted = (np.add((down, right), more).round(3) for more in (rest.shift, rest.fitted))
    return rest._replace(shift=tuple(shift.tolist()), fitted=tuple(fitted.tolist()))


def _measure_nearby(scene: Scene, misfit: Misfit, fit_gain: bool) -> Measured | None:
    ratios, fit = np.array([axis.ratio for axis in scene.axes]), _fit_shift(misfit, scene)
    if 2 * fit.cost > _SUSPECT_MISFIT:  # a few clouds can hold most of an image's detail
        equalised = misfit_of(scene, equalised=True)
        if (other := _fit_shift(equalised, scene)).cost < _CLOUD_EVIDENCE * fit.cost:
            misfit, fit, fit_gain = equalised, other, False
    gain = scene.geometry.mtf_gain
    for _ in range(_ROBUST_ROUNDS if scene.trouble else 0):  # some trouble is always missed
        misfit = misfit.without_outliers((*fit.x, gain))
        fit = gauss_newton(partial(_at_gain, misfit, gain), fit.x)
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
    both = np.array([np.where(clear, shift, 0), shift])
    if scene.placement:  # they were measured along the HS's rows and columns
        both = (both / ratios) @ scene.placement.matrix.T
    adopted, fitted = (tuple(one) for one in both.round(3).tolist())
    is_rough = not fit_gain or 2 * fit.cost > TRUSTED_MISFIT
    return Measured(adopted, gain, 2 * fit.cost, fitted, float(error.max()), is_rough)
