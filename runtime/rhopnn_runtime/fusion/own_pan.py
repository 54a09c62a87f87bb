"""Gives each band or component a PAN of its own: the mix of guide bands that predicts it best."""

from functools import cached_property

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image, on_lattice, sensed
from rhopnn_runtime.fusion.footprint import Footprint
from rhopnn_runtime.fusion.guide import Guide
from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.gaps import fill_gaps
from rhopnn_runtime.scene.sampling import Sampling

_FINEST = 0.55  # HS pixels: what is finer than this blur says most about the detail below the grid
_RIDGE, _RIDGE_SAMPLES = 1e-4, 0.5  # damp the mix, and more so on small scenes


class Pan:
    """One sharp image, with `low`, which is how the HS sensor would see it."""

    def __init__(self, image: Image, low: Image, sampling: Sampling, arrays: Arrays) -> None:
        self.image, self.low, self._sampling, self._arrays = image, low, sampling, arrays
        self.detail = finest_detail(arrays, low)

    def smooth(self) -> Image:
        """On the lattice: its interpolation is the part of `image` that the HS sensor can see."""
        arrays, sampling = self._arrays, self._sampling
        return on_lattice(arrays, sampling, arrays.filter(sampling.inverse, self.low))


def finest_detail(arrays: Arrays, low: Image) -> Image:
    """The finest detail that the HS grid holds."""
    return low - arrays.filter(blur(low.shape, _FINEST), low)


class Pans:
    """The guide's bands as one spectrometer sees them."""

    def __init__(self, guide: Guide, sampling: Sampling, arrays: Arrays) -> None:
        self.guide, self.sampling, self._arrays = guide, sampling, arrays
        self.bands = [Pan(x, sensed(arrays, sampling, x), sampling, arrays) for x in guide.bands]

    def best_for(self, low: Image, footprint: Footprint) -> Pan:
        if len(self.bands) == 1:
            return self.bands[0]
        arrays, details = self._arrays, [band.detail for band in self.bands]
        wanted = finest_detail(arrays, low)
        sums = [arrays.totals(*details, wanted, times=a * footprint.trusted) for a in details]
        rows = np.array(sums) / footprint.samples
        gram, products = rows[:, :-1], rows[:, -1]
        damping = (_RIDGE + _RIDGE_SAMPLES / footprint.samples) * np.diag(gram) + 1e-12
        weights = np.linalg.solve(gram + np.diag(damping), products)
        # The mix gets as much detail as an average band of the guide has.
        weights *= np.sqrt(np.diag(gram).mean() / (weights @ gram @ weights + 1e-30))
        image = arrays.mix(weights.tolist(), [band.image for band in self.bands])
        mixed_low = arrays.mix(weights.tolist(), [band.low for band in self.bands])
        return Pan(image, mixed_low, self.sampling, arrays)

    def fill(self, band: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Continues a band into its gaps, following the guide as the band does on average."""
        if valid.all():
            return band
        (low, low_detail), plain = self._on_host, fill_gaps(band, valid)
        detail, pan_detail = (plain - blur(band.shape, _FINEST)(plain))[valid], low_detail[valid]
        gain = np.float32(detail @ pan_detail / (pan_detail @ pan_detail + 1e-12))
        return fill_gaps(band - gain * low, valid) + gain * low

    @cached_property
    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        arrays, count = self._arrays, len(self.bands)
        low = arrays.mix([1 / count] * count, [band.low for band in self.bands])
        return arrays.download(low), arrays.download(finest_detail(arrays, low))
