"""Measures a smooth displacement field by windowed least squares (Lucas and Kanade 1981).

The window's size is chosen by cross-validation: a field that is fitted on half of the pixels must
predict the other half. The same test decides whether there is a field at all.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.filters import AxisFilter, Filter, blur, gaussian, spline
from rhopnn_scenes.image.patches import corner_of
from rhopnn_scenes.image.regression import halves
from rhopnn_scenes.image.resampling import SmoothMap
from rhopnn_scenes.registration.comparison import Comparison
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES
from rhopnn_scenes.scene.scene import Scene

FIELD_UNIT = 1 / 64  # guide pixels; the field is rounded to this, so that an output can record it
_WINDOWS = (24.0, 12.0, 7.0, 4.0, 2.5, 1.5)  # standard deviations, in HS pixels
_MOST_NODES = 256  # a side
_SMOOTHING = (1.5, 0.0, 0.0, 0.0)  # of each round; blurred images find a larger displacement
_REACH = 2.5  # HS pixels
_EVIDENCE = 0.05  # the share of the held-out misfit that a field must remove
_SMALLEST_HS, _SMALLEST_PAN = 0.03, 0.15  # the size of a field worth having, in each one's pixels


class _Equations(NamedTuple):
    """At each pixel, `slopes · displacement = target`, with a weight."""

    slopes: np.ndarray
    target: np.ndarray
    weights: np.ndarray


def with_field(scene: Scene, comparison: Comparison) -> Scene | None:
    """The scene with its field, whose mean goes into the shift. None without evidence for one."""
    if comparison.samples < FEWEST_SAMPLES:
        return None
    displacement, found = np.zeros_like(comparison.centres), None
    needed, reach = _EVIDENCE + 2 / comparison.samples**0.5, _REACH * scene.ratio
    for smoothing in _SMOOTHING:
        equations = _linearised(comparison, displacement, smoothing, scene.ratio)
        nodes, gain = _best_nodes(equations)
        found = nodes.solve(equations).clip(-reach, reach) if gain > needed else None
        if found is not None:
            displacement = nodes.expand(found)
        elif not smoothing:
            return None
    assert found is not None
    inside, smallest = displacement[:, comparison.usable], _smallest(scene)
    mean = inside.mean(axis=1, dtype=float)
    varies = np.sqrt(inside.var(axis=1).sum()) > smallest
    if not varies and np.hypot(*mean) < smallest:
        return None
    values = np.rint((found - mean[:, None, None]) / FIELD_UNIT).astype(np.float32) * FIELD_UNIT
    top, left = corner_of(scene.hs_window)
    field = SmoothMap(values, (top - nodes.step, left - nodes.step), nodes.step)
    shift = tuple((mean + scene.geometry.shift).round(3).tolist())
    return scene.with_geometry(shift=shift, field=field if varies else None)


def _smallest(scene: Scene) -> float:
    return max(_SMALLEST_HS * scene.ratio, _SMALLEST_PAN)


def _linearised(
    comparison: Comparison, displacement: np.ndarray, smoothing: float, ratio: float
) -> _Equations:
    def softened(detail: np.ndarray) -> np.ndarray:
        return blur(detail.shape, smoothing)(detail) if smoothing else detail

    def seen(down: float, right: float) -> np.ndarray:
        moved = displacement + np.array([down, right], np.float32)[:, None, None]
        return softened(comparison.detail(comparison.sensed(comparison.guide.mean_band, moved)))

    nudge, guide = ratio / 8, seen(0, 0)
    slopes = np.stack([seen(nudge, 0) - seen(-nudge, 0), seen(0, nudge) - seen(0, -nudge)])
    slopes /= 2 * nudge
    imitation, correlation = comparison.agreement(
        guide, np.array([*map(softened, comparison.details)])
    )
    misfit = imitation - guide
    energy = comparison.window(misfit * misfit)
    # Clouds, water and changed ground do not correlate, or leave a large misfit.
    weights = ((correlation - 0.25) / 0.35).clip(0, 1) * comparison.weights
    weights /= energy / (np.median(energy[comparison.usable]) + 1e-12) + 1
    return _Equations(slopes, misfit + (slopes * displacement).sum(axis=0), weights)


class _Nodes:
    """A grid of spline nodes over the HS grid, each of which is fitted in a window around it."""

    def __init__(self, shape: Shape, window: float, step: float) -> None:
        self.step = step
        centres = [step * np.arange(-1, (size - 1) // step + 3) for size in shape]
        self._collect = Filter(
            *(_window(at, window, n) for at, n in zip(centres, shape, strict=True))
        )
        self._spline = Filter(
            *(_spline(n, step, len(at)) for at, n in zip(centres, shape, strict=True))
        )
        self._wider = blur(self._collect.shape, 4.0)

    def expand(self, nodes: np.ndarray) -> np.ndarray:
        return np.stack([self._spline(image) for image in nodes])

    def solve(self, equations: _Equations) -> np.ndarray:
        slopes, target, weights = equations
        down, right = slopes * weights
        yy, xy, xx = (
            self._mean(x) for x in (down * slopes[0], down * slopes[1], right * slopes[1])
        )
        damping = 0.01 * (yy + xx) + 1e-30  # along a straight edge, nothing can be measured
        yy, xx = yy + damping, xx + damping
        determinant, nodes = yy * xx - xy * xy + 1e-200, np.zeros((2, *yy.shape), np.float32)
        for again in (False, True):  # the second pass restores what the window has smoothed away
            left = target - (slopes * self.expand(nodes)).sum(axis=0) if again else target
            y, x = self._mean(down * left), self._mean(right * left)
            nodes += np.stack([xx * y - xy * x, yy * x - xy * y]) / determinant
        return nodes

    def _mean(self, image: np.ndarray) -> np.ndarray:
        """The window has long tails, which carry the field across ground that says nothing."""
        near = self._collect(image)
        return near + 0.03 * self._wider(near) + np.full(near.shape, 1e-3 * near.mean(), float)


def _window(centres: np.ndarray, sigma: float, size: int) -> AxisFilter:
    return gaussian(centres.clip(0, size - 1), sigma, size)


def _spline(size: int, step: float, count: int) -> AxisFilter:
    return spline(np.arange(size) / step + 1, count)


@lru_cache(1)
def _candidates(shape: Shape) -> list[_Nodes]:
    finest = max(shape) / _MOST_NODES
    return [
        _Nodes(shape, window, max(window / 1.5, finest))
        for window in _WINDOWS
        if 0.6 * finest <= window <= max(shape) / 2 or window == _WINDOWS[0]
    ]


def _best_nodes(equations: _Equations) -> tuple[_Nodes, float]:
    """The grid that predicts held-out pixels best, and the share of misfit that it removes."""
    slopes, target, weights = equations
    black, white = halves(weights)
    before, best = float((weights * target**2).sum(dtype=float)) + 1e-30, None
    for nodes in _candidates(target.shape):
        after = 0.0
        for fitted, tested in ((black, white), (white, black)):
            field = nodes.expand(nodes.solve(equations._replace(weights=fitted)))
            left = target - (slopes * field).sum(axis=0)
            after += float((tested * left**2).sum(dtype=float))
        if best is None or after < best[1]:
            best = nodes, after
    assert best
    return best[0], 1 - best[1] / before if before > 1e-20 else 0
