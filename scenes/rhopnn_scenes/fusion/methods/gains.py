"""Fits how an image's finest detail follows the guide's, place by place, at HS resolution."""

from collections.abc import Sequence

import numpy as np

from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage
from rhopnn_scenes.fusion.methods.numbers import Numbers
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.regression import solve

_REACH = 1.0  # the standard deviation, in HS pixels, of the window that a local gain is fitted in
# A local gain is pulled towards a prior one. These are the prior's weight, as a share of an
# average window's, where it is one number and where it follows the spectrum.
_OVERALL_WEIGHT, _SPECTRAL_WEIGHT = 0.4, 0.7
_RIDGE, _RIDGE_SAMPLES = 0.05, 60  # damp the spectral model, and more so on small scenes


class LocalRegression:
    def __init__(self, guide: GuideImage, arrays: Arrays) -> None:
        self._arrays, self.guide_detail = arrays, guide.detail
        self._window = blur(guide.low.shape, _REACH)

    def moment(self, a: Image, b: Image, footprint: Footprint) -> Image:
        """The local mean of a product, pulled towards its mean over the whole image."""
        product = a * b * footprint.weights
        overall = self._arrays.totals(product)[0] / footprint.weight
        return self._arrays.filter(self._window, product) + _OVERALL_WEIGHT * overall

    def gain(self, detail: Image, footprint: Footprint) -> Image:
        """The local slope of `detail` on the guide's detail."""
        energy = self.moment(self.guide_detail, self.guide_detail, footprint) + 1e-10
        return self.moment(detail, self.guide_detail, footprint) / energy

    def spectral_gain(
        self, detail: Image, footprint: Footprint, context: Sequence[Image], numbers: Numbers
    ) -> tuple[Image, float]:
        """The local slope, and the overall one.

        Ground of one kind has one gain wherever it lies: over crops the near infrared falls as the
        guide rises, and over roofs it rises with it. So the local fit starts from a gain that is
        linear in `context`, a few images that describe each pixel's spectrum.
        """
        arrays, guide = self._arrays, self.guide_detail

        def fit() -> list[float]:
            both = footprint.moments(guide, *(guide * image for image in context), detail)
            gram, products, energy = both[:-1, :-1], both[:-1, -1], float(both[0, 0]) + 1e-10
            damping = np.full(len(gram), energy * (_RIDGE + _RIDGE_SAMPLES / footprint.weight))
            damping[0] = 1e-10
            return [energy, float(products[0] / energy), *solve(gram, products, damping).tolist()]

        energy, overall, level, *slopes = numbers("gain", fit)
        prior = (arrays.mix(slopes, context) if context else guide * 0) + level

        weighted = guide * footprint.local_weights
        misfit = arrays.filter(self._window, (detail - prior * guide) * weighted)
        local = misfit / (arrays.filter(self._window, guide * weighted) + _SPECTRAL_WEIGHT * energy)
        return prior + local, overall
