"""One mix of the guide's bands for a whole image. The paper's network and those of version 1
bundles take one sharp image, and were tuned on this one."""

from functools import cached_property

import numpy as np

from rhopnn_runtime.fusion.arrays.operations import Arrays, Image
from rhopnn_runtime.fusion.methods.footprint import Footprint
from rhopnn_runtime.fusion.methods.sensed_guide import GuideImage, SensedGuide, finest_detail
from rhopnn_runtime.image.regression import solve, unexplained
from rhopnn_runtime.image.windows import tiles

_RIDGE, _RIDGE_SAMPLES = 1e-4, 0.5  # damp the mix, and more so on small scenes
_NATURAL_EXCESS = 1.5  # what is unique to a clean band has up to this much more fine detail
_TILE = 1024


class LinearMix:
    def __init__(self, sensed: SensedGuide, arrays: Arrays) -> None:
        self._sensed, self._arrays = sensed, arrays

    def best_for(self, low: Image, footprint: Footprint) -> GuideImage:
        if len(self._sensed.bands) == 1:
            return self._sensed.bands[0]
        arrays, details = self._arrays, [band.detail for band in self._sensed.bands]
        both = footprint.moments(*details, finest_detail(arrays, low))
        gram, products = both[:-1, :-1], both[:-1, -1]
        damping = (_RIDGE + _RIDGE_SAMPLES / footprint.weight) * np.diag(gram) + 1e-12
        weights = solve(gram, products, damping)
        # The mix gets as much detail as an average band of the guide has.
        weights *= np.sqrt(np.diag(gram).mean() / (weights @ gram @ weights + 1e-30))
        damped = self._without_noise(weights)
        image = arrays.mix(damped, [band.image for band in self._sensed.bands])
        mixed_low = arrays.mix(damped, [band.low for band in self._sensed.bands])
        return GuideImage(
            image,
            mixed_low,
            arrays.mix(damped, [band.stored for band in self._sensed.bands]),
            arrays.mix(weights.tolist(), details),
            self._sensed.sampling,
            arrays,
        )

    def _without_noise(self, weights: np.ndarray) -> list[float]:
        """Damps the part of a mix that would mostly add the guide's noise."""
        return (self._damping @ weights).tolist()

    @cached_property
    def _damping(self) -> np.ndarray:
        """Reduction hides the guide's noise, so a small difference of two bands may predict the
        HS well, and yet be noise at full resolution. A band's noise is taken to be the fine detail
        that is its own alone, beyond what its own coarse detail suggests. This is the Wiener filter
        for that noise."""
        arrays, count = self._arrays, len(self._sensed.bands)
        details, smooth = (
            [b.detail for b in self._sensed.bands],
            [b.smooth() for b in self._sensed.bands],
        )
        coarse, fine = (
            np.array([arrays.totals(*details, times=a) for a in details]),
            np.zeros((count, count)),
        )
        for tile in tiles(self._sensed.sampling.guide_shape, _TILE):
            finer = [
                band.image[tile] - arrays.filter(self._sensed.sampling.up, seen, tile)
                for band, seen in zip(self._sensed.bands, smooth, strict=True)
            ]
            fine += [arrays.totals(*finer, times=a) for a in finer]
        signal = coarse * np.trace(fine) / (np.trace(coarse) + 1e-30)
        own_fine, own_signal = (unexplained(x, 1e-6 * np.trace(x) + 1e-30) for x in (fine, signal))
        noise = own_fine - _NATURAL_EXCESS * own_signal
        floor = 1e-6 * np.trace(signal) + 1e-30
        signal += floor * np.eye(count)
        return solve(signal, signal, noise.clip(0))
