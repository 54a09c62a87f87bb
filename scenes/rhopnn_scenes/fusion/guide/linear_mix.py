"""One mix of the guide's bands for a whole image. The paper's network takes one sharp
image, and so do those that rhopnn 1.0.0 tuned."""

from functools import cached_property

import numpy as np

from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.windows import tiles
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.guide_noise import noise_share
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, SensedGuide, finest_detail
from rhopnn_scenes.image.regression import solve

_RIDGE, _RIDGE_SAMPLES = 1e-4, 0.5  # damp the mix, and more so on small scenes
_TILE = 1024


class LinearMix:
    def __init__(self, sensed: SensedGuide, arrays: Arrays) -> None:
        self._sensed, self._arrays = sensed, arrays

    def best_for(self, low: Image, footprint: Footprint) -> GuideImage:
        if len(self._sensed.bands) == 1:
            return self._sensed.bands[0]
        arrays, bands, weights = self._arrays, self._sensed.bands, self._weights(low, footprint)
        damped = (weights - weights @ self._noise_share).tolist()
        return GuideImage(
            arrays.mix(damped, [band.image for band in bands]),
            arrays.mix(damped, [band.low for band in bands]),
            arrays.mix(damped, [band.stored for band in bands]),
            arrays.mix(weights.tolist(), [band.detail for band in bands]),
            self._sensed.sampling,
            arrays,
        )

    def curve_for(self, low: Image, footprint: Footprint) -> Curve:
        """The image of `best_for`, as a function of a pixel's colour."""
        count, weights, none = len(self._sensed.bands), np.ones(1), np.zeros(0)
        if count > 1:
            weights = self._weights(low, footprint)
            weights = weights - weights @ self._noise_share
        return Curve(weights, np.zeros((0, count)), none, none)

    def _weights(self, low: Image, footprint: Footprint) -> np.ndarray:
        arrays, details = self._arrays, [band.detail for band in self._sensed.bands]
        both = footprint.moments(*details, finest_detail(arrays, low))
        gram, products = both[:-1, :-1], both[:-1, -1]
        damping = (_RIDGE + _RIDGE_SAMPLES / footprint.weight) * np.diag(gram) + 1e-12
        weights = solve(gram, products, damping)
        # The mix gets as much detail as an average band of the guide has.
        return weights * np.sqrt(np.diag(gram).mean() / (weights @ gram @ weights + 1e-30))

    @cached_property
    def _noise_share(self) -> np.ndarray:
        arrays, finer = self._arrays, self._sensed.unresolved()

        def moments(images: list[Image]) -> np.ndarray:
            return np.array([arrays.totals(*images, times=image) for image in images])

        parts = [moments(finer(tile)) for tile in tiles(self._sensed.sampling.guide_shape, _TILE)]
        return noise_share(np.sum(parts, 0), moments([band.detail for band in self._sensed.bands]))
