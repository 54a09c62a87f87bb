"""What each method computes from a band before the network sees it.

All methods are `up(skip) + up(gain) * detail + network(up(feature), up(gain) * detail)`, with some
terms left out. `detail` comes from the PAN, once; the rest is at HS resolution, band by band.
"""

from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image
from rhopnn_runtime.fusion.footprint import Footprint
from rhopnn_runtime.fusion.guide import Guide
from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.network.architecture import HALO
from rhopnn_runtime.network.scaling import Scaling

_GAIN_REACH = 1.0  # HS pixels: the deviation of the window that a local gain is fitted in
_GAIN_SHRINKAGE = 0.4  # the weight of the band's overall gain, against an average window


@dataclass(frozen=True)
class Terms:
    skip: Image
    gain: Image | None = None
    feature: Image | None = None


class Recipe(Protocol):
    detail: Image | None  # on the padded PAN grid
    injects: bool  # whether `up(gain) * detail` is added, or only shown to the network

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        """The level and scale of a band's working values: `(value - level) / scale`."""

    def terms(self, low: Image, footprint: Footprint) -> Terms: ...


class LocalRegression:
    """How a band's finest detail follows the reduced PAN's, place by place."""

    def __init__(self, guide: Guide, arrays: Arrays) -> None:
        self._arrays, self._blur = arrays, guide.blur
        self._window = blur(guide.sampling.hs_shape, _GAIN_REACH)
        self.pan_detail = arrays.upload(guide.low_detail)
        self._energies: WeakKeyDictionary[Footprint, Image] = WeakKeyDictionary()

    def detail(self, low: Image) -> Image:
        return low - self._arrays.filter(self._blur, low)

    def moment(self, a: Image, b: Image, footprint: Footprint) -> Image:
        """The local mean of a product, shrunk towards its mean over the band."""
        product = a * b * footprint.trusted
        overall = self._arrays.total(product) / footprint.samples
        return self._arrays.filter(self._window, product) + _GAIN_SHRINKAGE * overall

    def pan_energy(self, footprint: Footprint) -> Image:
        if footprint not in self._energies:
            energy = self.moment(self.pan_detail, self.pan_detail, footprint)
            self._energies[footprint] = energy + 1e-10
        return self._energies[footprint]

    def gain(self, detail: Image, footprint: Footprint) -> Image:
        return self.moment(detail, self.pan_detail, footprint) / self.pan_energy(footprint)


class Interpolation:
    """EXP."""

    detail: Image | None = None
    injects = True

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        return mean, 4 * exp_error  # a band's missing detail is then of the order of 1

    def terms(self, low: Image, footprint: Footprint) -> Terms:
        return Terms(low)


class GlpFs(Interpolation):
    """MTF-GLP-FS (Vivone, Restaino and Chanussot 2018): one gain a band, fitted at full scale."""

    def __init__(self, guide: Guide, arrays: Arrays) -> None:
        self._arrays, up = arrays, guide.sampling.up
        self.detail = arrays.upload(guide.detail(guide.low))
        # The transpose of `up` turns a covariance with the PAN into a sum over the HS grid.
        rows, columns = (axis.matrix.T.astype(np.float32) for axis in up)
        self._weights = arrays.upload((columns @ (rows @ (guide.pan * guide.valid)).T).T)
        self._pan = arrays.upload(guide.low)

    def terms(self, low: Image, footprint: Footprint) -> Terms:
        weights = self._weights * footprint.trusted
        band, pan = (
            self._arrays.total((image - footprint.mean(image)) * weights)
            for image in (low, self._pan)
        )
        return Terms(low, low * 0 + (band / pan if pan else 0))


class Fast(Interpolation):
    """The network corrects a consistent interpolation with locally weighted PAN detail."""

    def __init__(self, guide: Guide, arrays: Arrays) -> None:
        self._arrays, self._inverse = arrays, guide.sampling.inverse
        self._regression = LocalRegression(guide, arrays)
        self.detail = arrays.upload(guide.detail(self._inverse(guide.low)))

    def terms(self, low: Image, footprint: Footprint) -> Terms:
        detail = self._regression.detail(low)
        gain = self._regression.gain(detail, footprint)
        unexplained = detail - gain * self._regression.pan_detail
        skip, feature = (self._arrays.filter(self._inverse, image) for image in (low, unexplained))
        return Terms(skip, gain, feature)


class Paper:
    """The network sees the interpolated band and the PAN, each over its full scale."""

    injects = False

    def __init__(self, guide: Guide, arrays: Arrays, hs_scale: float, pan_scale: float) -> None:
        self._scale = hs_scale
        pan = (guide.pan * guide.deviation + guide.mean) / pan_scale
        self.detail: Image | None = arrays.upload(np.pad(pan, HALO, mode="reflect"))

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        return 0.0, self._scale

    def terms(self, low: Image, footprint: Footprint) -> Terms:
        return Terms(low, low * 0 + 1, low)


def recipe_for(scaling: Scaling, guide: Guide, arrays: Arrays) -> Recipe:
    if scaling.rule == "full-scale":
        return Paper(guide, arrays, scaling.hs_scale, scaling.pan_scale)
    if scaling.rule == "exp":
        return Interpolation()
    return GlpFs(guide, arrays) if scaling.rule == "glp-fs" else Fast(guide, arrays)
