"""The guide as the HS sensor would see it, and the mix of its bands that suits each image best."""

from functools import cached_property

import numpy as np

from rhopnn_runtime.fusion.arrays.operations import Arrays, Image, on_lattice, sensed, through
from rhopnn_runtime.fusion.methods.footprint import FINEST, Footprint
from rhopnn_runtime.fusion.methods.guide import Guide
from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.gaps import fill_gaps
from rhopnn_runtime.image.regression import solve, unexplained
from rhopnn_runtime.image.windows import tiles
from rhopnn_runtime.scene.sampling import Sampling
from rhopnn_runtime.scene.scene import Scene

_RIDGE, _RIDGE_SAMPLES = 1e-4, 0.5  # damp the mix, and more so on small scenes
_NATURAL_EXCESS = 1.5  # what is unique to a clean band has up to this much more fine detail
_TILE = 1024


class GuideImage:
    """One sharp image, with `low`, which is how an exact HS sensor would see it, and `stored`,
    which has the cube's scatter too. Gains are fitted
    against `detail`, the finest detail of `stored`."""

    def __init__(
        self,
        image: Image,
        low: Image,
        stored: Image,
        detail: Image,
        sampling: Sampling,
        arrays: Arrays,
    ) -> None:
        self.image, self.low, self.stored, self.detail = image, low, stored, detail
        self._sampling, self._arrays = sampling, arrays

    def smooth(self) -> Image:
        """`image` without the detail that the HS sensor cannot resolve. It is given on the lattice,
        so `sampling.up` brings it to the guide's grid."""
        arrays, sampling = self._arrays, self._sampling
        return on_lattice(arrays, sampling, arrays.filter(sampling.inverse, self.low))


def finest_detail(arrays: Arrays, low: Image) -> Image:
    """The finest detail that the HS grid holds."""
    return low - arrays.filter(blur(low.shape, FINEST), low)


class SensedGuide:
    """The guide's bands as one spectrometer sees them."""

    def __init__(self, guide: Guide, scene: Scene, arrays: Arrays) -> None:
        self.prepared, self.scene, self.sampling, self._arrays = (
            guide,
            scene,
            scene.sampling,
            arrays,
        )
        self.bands: list[GuideImage] = []
        for image in guide.bands:
            self.bands.append(self.sense(image))

    def sense(self, image: Image) -> GuideImage:
        arrays, sensor = self._arrays, self.scene.sensor
        low = stored = sensed(arrays, self.sampling, image)
        if sensor.has_scatter:
            stored = through(arrays, (sensor.down, *sensor.as_stored), image)
        return GuideImage(image, low, stored, finest_detail(arrays, stored), self.sampling, arrays)

    def best_for(self, low: Image, footprint: Footprint) -> GuideImage:
        if len(self.bands) == 1:
            return self.bands[0]
        arrays, details = self._arrays, [band.detail for band in self.bands]
        both = footprint.moments(*details, finest_detail(arrays, low))
        gram, products = both[:-1, :-1], both[:-1, -1]
        damping = (_RIDGE + _RIDGE_SAMPLES / footprint.weight) * np.diag(gram) + 1e-12
        weights = solve(gram, products, damping)
        # The mix gets as much detail as an average band of the guide has.
        weights *= np.sqrt(np.diag(gram).mean() / (weights @ gram @ weights + 1e-30))
        damped = self.without_noise(weights)
        image = arrays.mix(damped, [band.image for band in self.bands])
        mixed_low = arrays.mix(damped, [band.low for band in self.bands])
        return GuideImage(
            image,
            mixed_low,
            arrays.mix(damped, [band.stored for band in self.bands]),
            arrays.mix(weights.tolist(), details),
            self.sampling,
            arrays,
        )

    def without_noise(self, weights: np.ndarray) -> list[float]:
        """Damps the part of a mix that would mostly add the guide's noise."""
        return (self._damping @ weights if len(self.bands) > 1 else weights).tolist()

    @cached_property
    def _damping(self) -> np.ndarray:
        """Reduction hides the guide's noise, so a small difference of two bands may predict the
        HS well, and yet be noise at full resolution. A band's noise is taken to be the fine detail
        that is its own alone, beyond what its own coarse detail suggests. This is the Wiener filter
        for that noise."""
        arrays, count = self._arrays, len(self.bands)
        details, smooth = [b.detail for b in self.bands], [b.smooth() for b in self.bands]
        coarse, fine = (
            np.array([arrays.totals(*details, times=a) for a in details]),
            np.zeros((count, count)),
        )
        for tile in tiles(self.sampling.guide_shape, _TILE):
            finer = [
                band.image[tile] - arrays.filter(self.sampling.up, seen, tile)
                for band, seen in zip(self.bands, smooth, strict=True)
            ]
            fine += [arrays.totals(*finer, times=a) for a in finer]
        signal = coarse * np.trace(fine) / (np.trace(coarse) + 1e-30)
        own_fine, own_signal = (unexplained(x, 1e-6 * np.trace(x) + 1e-30) for x in (fine, signal))
        noise = own_fine - _NATURAL_EXCESS * own_signal
        floor = 1e-6 * np.trace(signal) + 1e-30
        signal += floor * np.eye(count)
        return solve(signal, signal, noise.clip(0))

    def fill(self, band: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Continues a band into its gaps, following the guide as the band does on average."""
        if valid.all():
            return band
        (low, low_detail), plain = self._on_host, fill_gaps(band, valid)
        detail, guide_detail = (plain - blur(band.shape, FINEST)(plain))[valid], low_detail[valid]
        gain = np.float32(detail @ guide_detail / (guide_detail @ guide_detail + 1e-12))
        return fill_gaps(band - gain * low, valid) + gain * low

    @cached_property
    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        arrays, count = self._arrays, len(self.bands)
        low = arrays.mix([1 / count] * count, [band.low for band in self.bands])
        return arrays.download(low), arrays.download(finest_detail(arrays, low))
