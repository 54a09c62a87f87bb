"""Fits how an image's finest detail follows the PAN's, place by place, at HS resolution."""

from collections.abc import Sequence

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image
from rhopnn_runtime.fusion.footprint import Footprint
from rhopnn_runtime.fusion.own_pan import Pan
from rhopnn_runtime.image.filters import blur

_REACH = 1.0  # the standard deviation, in HS pixels, of the window that a local gain is fitted in
# A local gain is pulled towards a prior one. These are the prior's weight, as a share of an
# average window's, where it is one number and where it follows the spectrum.
_OVERALL_WEIGHT, _SPECTRAL_WEIGHT = 0.4, 0.7
_RIDGE, _RIDGE_SAMPLES = 0.05, 60  # damp the spectral model, and more so on small scenes


class LocalRegression:
    def __init__(self, pan: Pan, arrays: Arrays) -> None:
        self._arrays, self.pan_detail = arrays, pan.detail
        self._window = blur(pan.low.shape, _REACH)

    def moment(self, a: Image, b: Image, footprint: Footprint) -> Image:
        """The local mean of a product, pulled towards its mean over the whole image."""
        product = a * b * footprint.trusted
        overall = self._arrays.totals(product)[0] / footprint.samples
        return self._arrays.filter(self._window, product) + _OVERALL_WEIGHT * overall

    def gain(self, detail: Image, footprint: Footprint) -> Image:
        """The local slope of `detail` on the PAN's detail."""
        energy = self.moment(self.pan_detail, self.pan_detail, footprint) + 1e-10
        return self.moment(detail, self.pan_detail, footprint) / energy

    def spectral_gain(
        self, detail: Image, footprint: Footprint, context: Sequence[Image]
    ) -> tuple[Image, float]:
        """The local slope, and the overall one.

        Ground of one kind has one gain wherever it lies: over crops the near infrared falls as the
        PAN rises, and over roofs it rises with it. So the local fit starts from a gain that is
        linear in `context`, a few images that describe each pixel's spectrum.
        """
        arrays, pan = self._arrays, self.pan_detail * footprint.trusted
        columns = [pan, *(pan * image for image in context)]
        rows = [arrays.totals(*columns, detail, times=a) for a in columns]
        gram, products = np.array(rows)[:, :-1], np.array(rows)[:, -1]
        energy = float(gram[0, 0]) + 1e-10 * footprint.samples
        damping = np.eye(len(gram)) * energy * (_RIDGE + _RIDGE_SAMPLES / footprint.samples)
        damping[0, 0] = energy - gram[0, 0]
        level, *slopes = np.linalg.solve(gram + damping, products).tolist()
        prior = (arrays.mix(slopes, context) if context else pan * 0) + level
        misfit = arrays.filter(self._window, (detail - prior * pan) * pan)
        weight = arrays.filter(self._window, pan * pan)
        local = misfit / (weight + _SPECTRAL_WEIGHT * energy / footprint.samples)
        return prior + local, float(products[0] / energy)
