"""What each method computes from one image at HS resolution, which is a band or a component.

Every method's result is `up(smooth)`, an interpolation, plus detail at the guide's resolution. The
detail is the guide's, scaled by a gain, plus the network's correction. local_gain.py holds
the default method, and this module the baselines and the two rules of version 1 bundles.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.fusion.arrays.operations import Arrays, Image, Network, on_lattice, sensed
from rhopnn_runtime.fusion.methods.footprint import Footprint
from rhopnn_runtime.fusion.methods.gains import LocalRegression
from rhopnn_runtime.fusion.methods.linear_mix import LinearMix
from rhopnn_runtime.fusion.methods.sensed_guide import GuideImage, SensedGuide, finest_detail
from rhopnn_runtime.image.filters import padding
from rhopnn_runtime.image.regression import products, solve
from rhopnn_runtime.image.windows import Window, padded, tiles
from rhopnn_runtime.network.architecture import HALO
from rhopnn_runtime.scene.sampling import run_steps

INSIDE_HALO = np.s_[HALO:-HALO, HALO:-HALO]


class SharpImage(NamedTuple):
    """A sharp image, as `up(smooth)` plus a weighted sum of guide-sized images."""

    smooth: Image
    details: Sequence[Image] = ()
    weights: Sequence[float] = ()
    sampled: Image | None = None  # that sum on the HS grid, for the guard


class Fused(NamedTuple):
    """What goes with the detail of a sharpened image. Both are on the HS grid."""

    smooth: Image
    accounted: Image | None = None  # as much of the input as the method has dealt with


@dataclass(frozen=True)
class Terms:
    """The images from which a method with a network makes its tiles. `smooth` is on the HS
    grid, and the others are on the sampling's lattice."""

    guide: GuideImage
    smooth: Image
    feature: Image  # its interpolation is the network's first input, or a part of it
    gain: Image | None = None  # the local gain on the guide's detail
    guide_smooth: Image | None = None


class Interpolation:
    """EXP: plain interpolation, and the base of every other method."""

    def __init__(self, sensed: SensedGuide, arrays: Arrays) -> None:
        self._sensed, self._arrays, self._sampling = sensed, arrays, sensed.sampling

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        """The level and scale of an image's working values, `(value - level) / scale`."""
        return mean, 4 * exp_error  # the missing detail is then of the order of 1

    def sharpened(self, low: Image, footprint: Footprint) -> SharpImage:
        return SharpImage(low)


class Glp(Interpolation):
    """Adds the guide's detail under one gain for each of its bands.

    Under a PAN this is MTF-GLP-FS (Vivone, Restaino and Chanussot 2018), whose gain is fitted at
    full scale. Under several bands it is GLP-HS (Selva et al. 2015), whose gains are those of the
    mix of reduced guide bands that predicts the band best. It runs on the host only.
    """

    def __init__(self, sensed: SensedGuide, arrays: Arrays) -> None:
        super().__init__(sensed, arrays)
        bands = sensed.bands
        self._against = np.array(
            [b.low for b in bands] if len(bands) > 1 else [self._at_full_scale(bands[0])]
        )
        self._fitted: tuple[Footprint, np.ndarray] | None = None

    def _at_full_scale(self, guide: GuideImage) -> Image:
        """Turns a covariance with the guide into a sum over the HS grid."""
        sampling = self._sampling
        rows, columns = (axis.matrix.T.astype(np.float32) for axis in sampling.up)
        transposed = np.ascontiguousarray(
            (columns @ (rows @ (guide.image * self._sensed.prepared.known)).T).T
        )
        return run_steps(sampling.from_lattice, transposed)

    def _covariances(self, low: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return products(
            self._against, low - np.average(low, weights=weights.astype(float)), weights
        )

    def sharpened(self, low: Image, footprint: Footprint) -> SharpImage:
        bands, weights = self._sensed.bands, footprint.weights
        if self._fitted is None or self._fitted[0] is not footprint:
            self._fitted = (
                footprint,
                np.transpose([self._covariances(b.low, weights) for b in bands]),
            )
        gains = solve(self._fitted[1], self._covariances(low, weights), cutoff=1e-12).tolist()
        smooth = low - self._arrays.mix(gains, [band.low for band in bands])
        return SharpImage(smooth, [band.image for band in bands], gains)


class NetworkRecipe(Interpolation, ABC):
    """A method whose estimate the network can correct."""

    def __init__(self, sensed: SensedGuide, arrays: Arrays) -> None:
        super().__init__(sensed, arrays)
        self._padding = padding(sensed.sampling.guide_shape, HALO)
        self._mix = LinearMix(sensed, arrays)

    @abstractmethod
    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        """`noise` is the standard deviation of the image's noise, where that is known."""

    @abstractmethod
    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        """For a window: the detail that the network corrects, and its two inputs, which have a
        margin of HALO pixels."""

    def fuse(
        self, terms: Terms, footprint: Footprint, network: Network | None, detail: Image
    ) -> Fused | None:
        """Writes the detail into `detail`. Returns None if the network overflowed."""
        arrays, shape = self._arrays, self._sampling.guide_shape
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
        reduced = sensed(arrays, self._sampling, detail)
        return (
            self._finish(terms, detail, reduced) if np.isfinite(arrays.totals(reduced)[0]) else None
        )

    def _finish(self, terms: Terms, detail: Image, reduced_detail: Image) -> Fused:
        """May still add to `detail`."""
        return Fused(terms.smooth)

    def _on_lattice(self, low: Image) -> Image:
        return on_lattice(self._arrays, self._sampling, low)

    def _up(self, low: Image, window: Window, times: Image | None = None) -> Image:
        """The interpolation on a window and its halo."""
        return self._arrays.filter(self._sampling.up_padded(HALO), low, padded(window, HALO), times)

    def _padded(self, image: Image, window: Window) -> Image:
        return self._arrays.filter(self._padding, image, padded(window, HALO))


class FirstFast(NetworkRecipe):
    """The `fast` preset of version 1 bundles. The network sees the guide's detail times the local
    gain, and the part of the band's detail that this leaves unexplained."""

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        arrays, guide = self._arrays, self._mix.best_for(low, footprint)
        detail = finest_detail(arrays, low)
        gain = LocalRegression(guide, arrays).gain(detail, footprint)
        unexplained = detail - gain * guide.detail
        smooth, feature = (arrays.filter(self._sampling.inverse, x) for x in (low, unexplained))
        return Terms(
            guide, smooth, self._on_lattice(feature), self._on_lattice(gain), guide.smooth()
        )

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        guide_detail = self._padded(terms.guide.image, window) - self._up(
            terms.guide_smooth, window
        )
        detail = self._up(terms.gain, window, guide_detail)
        return detail[INSIDE_HALO], (self._up(terms.feature, window), detail)


class Paper(NetworkRecipe):
    """The network sees the interpolated band and the guide, each divided by its full scale."""

    def __init__(
        self, sensed: SensedGuide, arrays: Arrays, hs_scale: float, pan_scale: float
    ) -> None:
        super().__init__(sensed, arrays)
        self._hs_scale, self._pan_scale = hs_scale, pan_scale

    def units(self, mean: float, exp_error: float) -> tuple[float, float]:
        return 0.0, self._hs_scale

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        return Terms(self._mix.best_for(low, footprint), low, self._on_lattice(low))

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        prepared, band = self._sensed.prepared, self._up(terms.feature, window)
        guide = (
            self._padded(terms.guide.image, window) * prepared.deviation + prepared.mean
        ) / self._pan_scale
        return band[INSIDE_HALO] * 0, (band, guide)
