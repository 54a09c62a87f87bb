"""The graph from end to end: stored values in, then images, then bands, and their errors out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rhopnn_export.pipeline.filtering import Convolution, Grids, Pass, TracedSampling, periodic
from rhopnn_export.pipeline.gaps import filled, nearby_mean, validity
from rhopnn_export.pipeline.methods import FrozenNumbers, Networks, TracedLocalGain, as_published
from rhopnn_export.pipeline.tracing import Tensor
from rhopnn_runtime.image.windows import Window, moved
from rhopnn_scenes.bundles.fitted import Layout
from rhopnn_scenes.fusion.components.images import CONTEXT_LIMIT
from rhopnn_scenes.fusion.rendering.mixer import boosted
from rhopnn_scenes.image.filters import lanczos
from rhopnn_scenes.image.regression import USELESS_SHARE

_LARGEST_VALUE = 1e4  # in working units; what lies beyond is left to the remainder
_SHIFT_REACH = 12  # guide pixels


@dataclass(frozen=True)
class Stages:
    """The `tensors` are a bundle's, cut and padded to this graph's channels. The windows are in HS
    pixels: `tile` gets output, and the sensor's blur reaches from it into `near`."""

    tensors: Mapping[str, np.ndarray]
    layout: Layout
    grids: Grids
    outputs: Sequence[int]  # the channels of the cube that are sharpened
    networks: Networks
    tile: Window
    near: Window
    is_paper: bool

    def run(self, cube: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
        """The sharp tile, and each band's spectral error on it."""
        trace, tensors = cube.trace, self.tensors
        valid = validity(cube, "cube.nodata", self.layout.nodata)
        means = trace.by_channel("basis.means", tensors["basis.means"])
        centred = filled(cube - means, valid)
        colours, has_guide, guide_share = self.prepared_guide(guide, cube)
        plain = centred.mixed("basis.unmixing", tensors["basis.unmixing"])
        plain = plain - trace.by_channel("images.level", tensors["images.level"])
        band_share = valid.cast().mixed("basis.members", tensors["basis.members"])
        sharp, left_out = self.sharp_images(plain, colours, band_share, guide_share)

        given = (centred + means).take(1, self.outputs)
        sampling, mixing = self._sampling("bands", cube), tensors["bands.mixing"]
        smooth = given - (plain - left_out).mixed("bands.mixing", mixing)
        if not self.is_paper:
            lost = smooth - sampling.round_trip(smooth)
            boost, rareness = (self._by_channel(cube, f"bands.{n}") for n in ("boost", "rareness"))
            smooth = smooth + boosted(lost, sampling.round_trip(lost), boost, rareness)
        near = self.grids.on_guide(self.near)
        bands = sharp[near].mixed("bands.mixing", mixing) + sampling.up(smooth, self.near)

        # One map says, under each HS pixel, whether there is output and whether it has a floor.
        valid, floor = valid.take(1, self.outputs), self._by_channel(cube, "bands.floor")
        state = sampling.nearest(valid.where((given < floor).where(1, 2), 0), self.near)
        bands = (state > 1.5).where(bands.apply("Max", floor), bands)
        inner = self.grids.on_guide(moved(self.tile, self.near, -1))
        shown = (state[inner] > 0.5) & has_guide[self.grids.on_guide(self.tile)]
        counted = (valid & (guide_share > 0.99))[self.tile].cast()
        wanted = given[self.tile]
        error, unit, size = (
            (abs(image) * counted).mean(2, 3)
            for image in (
                sampling.down(bands, inner) - wanted,
                sampling.round_trip(given, self.tile) - wanted,
                wanted,
            )
        )
        errors = error / (unit + size * 1e-6)  # float32 can tell no less
        return shown.where(bands[inner], np.nan), errors.reshape(1, len(self.outputs))

    def prepared_guide(self, guide: Tensor, cube: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its bands in proportion to light, standardised and filled. Then where all of them are
        valid, and the share of that under each HS pixel."""
        trace, layout, sampling = guide.trace, self.layout, self._sampling("guide", cube)
        valid = validity(guide, "guide.nodata", layout.guide_nodata).cast().mean(1) > 0.9999
        known, exponent = valid.cast(), trace.by_channel("guide.gamma", layout.guide_gamma - 1)
        guide = valid.where(guide, 0)
        guide = guide * (abs(guide) / 255 + 1e-20).apply("Pow", exponent)
        guide = guide - self._by_channel(cube, "guide.means")
        guide = guide * self._by_channel(cube, "guide.scales") * known
        share = self._sampling("gaps", cube).down(known)
        smooth = nearby_mean(sampling.down(guide) / (share + 1e-6), share * share)
        guide = valid.where(guide, sampling.up(smooth))
        if guide.channels > 1 and not self.is_paper:
            guide = _shifting(self.tensors["guide.shifts"])(guide)
            unresolved = guide - sampling.up(sampling.inverse(sampling.down(guide)))
            guide = guide - unresolved.mixed("guide.noise", self.tensors["guide.noise"])
        return guide, valid, share

    def sharp_images(
        self, plain: Tensor, colours: Tensor, band_share: Tensor, guide_share: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sharp components or band, and the part of `plain` that they do not stand for."""
        trace, tensors, sampling = plain.trace, self.tensors, self._sampling("images", plain)
        guide = colours.mixed("images.linear", tensors["images.linear"])
        if self.is_paper:
            guide = guide + self._by_channel(plain, "images.guide_level")
            return as_published(plain, guide, sampling, self.networks), plain * 0
        if len(tensors["steps.offsets"]):
            along = colours.mixed("steps.directions", tensors["steps.directions"])
            along = along + self._by_channel(plain, "steps.offsets")
            steps = along / (along * along + 1).apply("Sqrt")
            guide = guide + steps.mixed("images.heights", tensors["images.heights"])
        numbers, low = (
            FrozenNumbers(plain, tensors),
            plain.apply("Clip", -_LARGEST_VALUE, _LARGEST_VALUE),
        )
        # In a gap of the cube, each image follows the guide as it does on average.
        expected = sampling.down(guide) * trace.by_channel(
            "images.overall", tensors["images.gain"][:, 1]
        )
        low = filled(low - expected, band_share > USELESS_SHARE) + expected
        context = []
        if count := tensors["images.gain"].shape[1] - 3:
            scale, level = numbers("context", list)
            spectra = ((low * scale + level) / CONTEXT_LIMIT).apply("Tanh") * CONTEXT_LIMIT
            context = [*map(spectra.channel, range(count))]
        unsure = trace.by_channel("images.unsure", self.layout.mtf_gain_is_rough)
        weights = _presence(band_share) * _presence(guide_share)
        method = TracedLocalGain(sampling, context, unsure)
        sharp, represented = method.sharpened_tile(low, guide, weights, numbers, self.networks)
        # Under a rough blur, so much is set aside that the sharp image falls short of the cube.
        # That is made up for, but only by half in a resampled cube, where much of it is error.
        lacking = (represented - sampling.down(sharp)) * unsure
        resampled = trace.by_channel("images.resampled", tensors["images.set_aside"])
        return sharp, plain - represented + lacking * (1 - resampled / 2)

    def _by_channel(self, like: Tensor, name: str) -> Any:
        return like.trace.by_channel(name, self.tensors[name])

    def _sampling(self, name: str, cube: Tensor) -> TracedSampling:
        shifts = self.tensors.get(f"{name}.offset", np.zeros((1, 2)))
        return TracedSampling(name, self.grids, shifts, cube.dims[2:])


def _presence(share: Tensor) -> Tensor:
    weights = ((share - USELESS_SHARE) / (1 - USELESS_SHARE)).apply("Relu")
    return weights * weights


def _shifting(shifts: np.ndarray) -> Convolution:
    """Lines up the guide's bands."""
    places = np.arange(8 * _SHIFT_REACH)
    passes = [
        Pass(
            np.array(
                [periodic(lanczos(places + by, len(places)), 1, 1, _SHIFT_REACH) for by in one]
            )
        )
        for one in shifts.T.astype(float)
    ]
    return Convolution(passes, name="guide.shifts")
