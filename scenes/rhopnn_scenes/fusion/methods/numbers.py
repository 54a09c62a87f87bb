"""Fits the few numbers that the default method takes from a whole image. All else is local."""

from collections.abc import Sequence

import numpy as np

from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.image.regression import solve
from rhopnn_scenes.scene.scatter import Scatter

_RIDGE, _RIDGE_SAMPLES = 0.05, 60  # damp the gain's slopes by spectrum, and more so on small scenes
_DENOISING = 0.6  # about twice the share of white noise's variance that the finest detail holds
_SHARE_PER_SCATTER = 2.5  # times the scatter's error: the share that is set aside everywhere


class Numbers:
    """The `Fit` of the runtime's local_gain.py. It keeps what it has `fitted`, for a bundle.
    `context` holds a few images that describe each pixel's spectrum."""

    def __init__(
        self,
        arrays: Arrays,
        footprint: Footprint,
        context: Sequence[Image],
        scatter: Scatter | None,
        noise: float,
    ) -> None:
        self._arrays, self._footprint, self._context = arrays, footprint, context
        self._scatter, self._noise = scatter, noise
        self.fitted: dict[str, Sequence[float]] = {}

    def _kept(self, name: str, value: float) -> float:
        self.fitted[name] = [float(value)]
        return float(value)

    def gain(self, guide_detail: Image, detail: Image) -> tuple[float, float, Image]:
        footprint, context, guide = self._footprint, self._context, guide_detail
        both = footprint.moments(guide, *(guide * image for image in context), detail)
        gram, products, energy = both[:-1, :-1], both[:-1, -1], float(both[0, 0]) + 1e-10
        damping = np.full(len(gram), energy * (_RIDGE + _RIDGE_SAMPLES / footprint.weight))
        damping[0] = 1e-10
        overall = float(products[0] / energy)
        (level, *slopes) = solve(gram, products, damping).tolist()
        self.fitted["gain"] = [energy, overall, level, *slopes]
        return (
            energy,
            overall,
            (self._arrays.mix(slopes, context) if context else guide * 0) + level,
        )

    def usual(self, sizes: Image) -> float:
        return self._kept("usual", self._footprint.fit_means(sizes)[0] + 1e-6)

    def set_aside(self) -> float:
        error = self._scatter.error if self._scatter else 0
        return self._kept("set_aside", min(_SHARE_PER_SCATTER * error**0.5, 1))

    def denoising(self, unexplained: Image) -> float | None:
        if not self._noise:
            return None
        (energy,) = self._footprint.fit_means(unexplained * unexplained)
        return self._kept("denoising", min(_DENOISING * self._noise**2 / (energy + 1e-30), 1.25))

    def amplitude(self, own: Image, guide: Image) -> float:
        energy, guide_energy = self._footprint.fit_means(own * own, guide * guide)
        return self._kept("amplitude", (energy / (guide_energy + 1e-10)) ** 0.5)
