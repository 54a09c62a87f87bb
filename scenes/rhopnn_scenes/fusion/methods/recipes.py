"""What each method computes from one image at HS resolution, which is a band or a component.

Every method's result is `up(smooth)`, an interpolation, plus detail at the guide's resolution. The
detail is the guide's, scaled by a gain, plus the network's correction.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Window, padded, tiles
from rhopnn_runtime.method.network import HALO
from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, Network, on_lattice, sensed
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.linear_mix import LinearMix
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, SensedGuide
from rhopnn_scenes.image.filters import padding
from rhopnn_scenes.scene.scene import Scene

INSIDE_HALO = np.s_[HALO:-HALO, HALO:-HALO]
_WIDEST_TILE = 2048  # a dozen images of a whole strip would take more than a GPU has planned for


class SharpImage(NamedTuple):
    """A sharp image, as `up(smooth)` plus a weighted sum of guide-sized images."""

    smooth: Image
    details: Sequence[Image] = ()
    weights: Sequence[float] = ()
    sampled: Image | None = None  # that sum on the HS grid, for the guard


class Fused(NamedTuple):
    """What goes with the detail of a sharpened image. Both are on the HS grid."""

    smooth: Image
    # The part of the input that the sharp image stands for. The rest was taken for noise.
    represented: Image | None = None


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

    def __init__(
        self, sensed: SensedGuide, arrays: Arrays, scaling: Scaling, context: Sequence[Image]
    ) -> None:
        """`context` holds a few HS-sized images that describe each pixel's spectrum."""
        self._sensed, self._arrays, self._sampling = sensed, arrays, sensed.sampling
        self._scaling, self._context = scaling, context

    @staticmethod
    def measured(scaling: Scaling, scene: Scene) -> Scaling:
        """The rule with the numbers that it takes from a scene."""
        return scaling

    def units(self, mean: float, deviation: float, exp_error: float) -> tuple[float, float]:
        """The level and scale of an image's working values, `(value - level) / scale`."""
        return mean, 4 * exp_error  # the missing detail is then of the order of 1

    def sharpened(self, low: Image, footprint: Footprint) -> SharpImage:
        return SharpImage(low)


class NetworkRecipe(Interpolation, ABC):
    """A method whose estimate the network can correct."""

    def __init__(
        self, sensed: SensedGuide, arrays: Arrays, scaling: Scaling, context: Sequence[Image]
    ) -> None:
        super().__init__(sensed, arrays, scaling, context)
        self._padding = padding(sensed.sampling.guide_shape, HALO)
        self.linear_mix = LinearMix(sensed, arrays)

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
        height, width = arrays.tile_shape
        size = network.tile_size if network else (height, min(width, _WIDEST_TILE))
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
            self.finish(terms, detail, reduced) if np.isfinite(arrays.totals(reduced)[0]) else None
        )

    def finish(self, terms: Terms, detail: Image, reduced_detail: Image) -> Fused:
        """May still add to `detail`."""
        return Fused(terms.smooth)

    def _on_lattice(self, low: Image) -> Image:
        return on_lattice(self._arrays, self._sampling, low)

    def _up(self, low: Image, window: Window, times: Image | None = None) -> Image:
        """The interpolation on a window and its halo."""
        return self._arrays.filter(self._sampling.up_padded(HALO), low, padded(window, HALO), times)

    def _padded(self, image: Image, window: Window) -> Image:
        return self._arrays.filter(self._padding, image, padded(window, HALO))
