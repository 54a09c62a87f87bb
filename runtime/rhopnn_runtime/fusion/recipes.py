"""What each method computes from one image at HS resolution, which is a band or a component.

Every method's result is `up(smooth)`, an interpolation, plus detail at the PAN's resolution. The
detail is the PAN's, scaled by a gain, plus the network's correction. local_gain.py holds the
default method, and this module the baselines and the two rules of version 1 bundles.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image, Network
from rhopnn_runtime.fusion.footprint import Footprint
from rhopnn_runtime.fusion.guide import Guide
from rhopnn_runtime.fusion.regression import LocalRegression
from rhopnn_runtime.image.filters import padding
from rhopnn_runtime.image.windows import Window, padded, tiles
from rhopnn_runtime.network.architecture import HALO

INSIDE_HALO = np.s_[HALO:-HALO, HALO:-HALO]


class Parts(NamedTuple):
    """A sharp image, as `up(smooth)` plus a weighted sum of PAN-sized images."""

    smooth: Image
    details: Sequence[Image] = ()
    weights: Sequence[float] = ()


@dataclass(frozen=True)
class Terms:
    """The HS-sized images from which a method with a network makes its tiles."""

    smooth: Image
    feature: Image  # its interpolation is the network's first input, or a part of it
    gain: Image | None = None  # the local gain on the PAN's detail


class Interpolation:
    """EXP: plain interpolation, and the base of every other method."""

    def __init__(self, guide: Guide, arrays: Arrays, pan: Image) -> None:
        self._guide, self._arrays, self._pan, self._sampling = guide, arrays, pan, guide.sampling

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        """The level and scale of an image's working values, `(value - level) / scale`."""
        return mean, 4 * exp_error  # the missing detail is then of the order of 1

    def parts(self, low: Image, footprint: Footprint) -> Parts:
        return Parts(low)


class GlpFs(Interpolation):
    """MTF-GLP-FS (Vivone, Restaino and Chanussot 2018): one gain a band, fitted at full scale."""

    def __init__(self, guide: Guide, arrays: Arrays, pan: Image) -> None:
        super().__init__(guide, arrays, pan)
        up, self._low = guide.sampling.up, arrays.upload(guide.low)
        self._detail = pan - arrays.filter(up, self._low)
        # The transpose of `up` turns a covariance with the PAN into a sum over the HS grid.
        rows, columns = (axis.matrix.T.astype(np.float32) for axis in up)
        self._weights = arrays.upload((columns @ (rows @ (guide.pan * guide.valid)).T).T)

    def parts(self, low: Image, footprint: Footprint) -> Parts:
        images = low, self._low
        centred = (x - mean for x, mean in zip(images, footprint.means(*images), strict=True))
        band, pan = footprint.means(*(image * self._weights for image in centred))
        return Parts(low, [self._detail], [band / pan if pan else 0])


class NetworkRecipe(Interpolation, ABC):
    """A method whose estimate the network can correct."""

    def __init__(self, guide: Guide, arrays: Arrays, pan: Image) -> None:
        super().__init__(guide, arrays, pan)
        self.regression = LocalRegression(guide, arrays)
        self._padding = padding(guide.sampling.pan_shape, HALO)

    @abstractmethod
    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        """`noise` is the standard deviation of the image's noise, where that is known."""

    @abstractmethod
    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        """For a window: the detail that the network corrects, and its two inputs, which have a
        margin of HALO pixels."""

    def fuse(
        self, terms: Terms, footprint: Footprint, network: Network | None, detail: Image
    ) -> Image | None:
        """Writes the detail into `detail`, and returns the smooth part that goes with it. Returns
        None if the network overflowed."""
        arrays, shape = self._arrays, self._sampling.pan_shape
        size = network.tile_size if network else arrays.tile_shape
        with_output = {(rows.start, columns.start) for rows, columns in footprint.tiles_of(size)}

        # Empty tiles get their detail too, and the correction stops exactly where the output does,
        # so that HS pixels at the rim see the same whatever the back end's tile size.
        def fill(tile: Window) -> None:
            values, inputs = self.expand(terms, tile)
            if network and (tile[0].start, tile[1].start) in with_output:
                with np.errstate(invalid="ignore"):
                    values = values + network.infer(*inputs) * footprint.valid[tile]
            detail[tile] = values

        arrays.each(fill, tiles(shape, size), not network or network.parallel)
        reduced = arrays.filter(self._sampling.down, detail)
        return self._smooth(terms, reduced) if np.isfinite(arrays.totals(reduced)[0]) else None

    def _smooth(self, terms: Terms, reduced_detail: Image) -> Image:
        return terms.smooth

    def _up(self, low: Image, window: Window, times: Image | None = None) -> Image:
        """The interpolation on a window and its halo."""
        return self._arrays.filter(self._sampling.up_padded(HALO), low, padded(window, HALO), times)

    def _padded(self, image: Image, window: Window) -> Image:
        return self._arrays.filter(self._padding, image, padded(window, HALO))


class FirstFast(NetworkRecipe):
    """The `fast` preset of version 1 bundles. The network sees the PAN's detail times the local
    gain, and the part of the band's detail that this leaves unexplained."""

    def __init__(self, guide: Guide, arrays: Arrays, pan: Image) -> None:
        super().__init__(guide, arrays, pan)
        self._pan_smooth = arrays.upload(guide.sampling.inverse(guide.low))

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        detail = self.regression.detail(low)
        gain = self.regression.gain(detail, footprint)
        unexplained = detail - gain * self.regression.pan_detail
        smooth, feature = (
            self._arrays.filter(self._sampling.inverse, x) for x in (low, unexplained)
        )
        return Terms(smooth, feature, gain)

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        pan_detail = self._padded(self._pan, window) - self._up(self._pan_smooth, window)
        detail = self._up(terms.gain, window, pan_detail)
        return detail[INSIDE_HALO], (self._up(terms.feature, window), detail)


class Paper(NetworkRecipe):
    """The network sees the interpolated band and the PAN, each divided by its full scale."""

    def __init__(
        self, guide: Guide, arrays: Arrays, pan: Image, hs_scale: float, pan_scale: float
    ) -> None:
        super().__init__(guide, arrays, pan)
        self._hs_scale, self._pan_scale = hs_scale, pan_scale

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        return 0.0, self._hs_scale

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        return Terms(low, low)

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        guide, band = self._guide, self._up(terms.feature, window)
        pan = (self._padded(self._pan, window) * guide.deviation + guide.mean) / self._pan_scale
        return band[INSIDE_HALO] * 0, (band, pan)
