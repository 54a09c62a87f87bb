"""Least squares over a few parameters.

SciPy's would stop at slightly other values, and so change the pixels of stored paper bundles.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rhopnn_scenes.image.regression import solve

_NUDGE, _CLOSE_ENOUGH, _MOST_STEPS = 1e-5, 2e-4, 15


class Fit(NamedTuple):
    x: np.ndarray
    cost: float  # half the sum of the squared residuals
    slopes: np.ndarray  # (residuals, parameters)


def gauss_newton(
    residuals: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: tuple[Sequence[float] | float, Sequence[float] | float] = (-np.inf, np.inf),
) -> Fit:
    x, left = start.astype(float), residuals(start)
    for _ in range(_MOST_STEPS):
        slopes = np.array([residuals(x + nudge) - left for nudge in _NUDGE * np.eye(len(x))]).T
        slopes /= _NUDGE
        step = -solve(slopes.T @ slopes, slopes.T @ left, cutoff=1e-6)
        for share in (1, 0.5, 0.1) if abs(step).max() > _CLOSE_ENOUGH else ():
            moved = np.clip(x + share * step.clip(-2, 2), *bounds)
            if (trial := residuals(moved)) @ trial < (1 - 1e-7) * (left @ left):
                x, left = moved, trial
                break
        else:
            break
    return Fit(x, float(left @ left) / 2, slopes)
