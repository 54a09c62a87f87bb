"""Drafts each band as a mix of sharpened components, plus the interpolation of what they leave."""

from functools import partial

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_runtime.method.bands import MARGIN, NEARLY
from rhopnn_runtime.method.local_gain import boosted
from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.fusion.arrays.operations import Image, Network, on_lattice, through
from rhopnn_scenes.fusion.arrays.quantising import Quantised, quantised_copy
from rhopnn_scenes.fusion.components.images import Components
from rhopnn_scenes.fusion.components.round_trip_noise import RoundTripNoise
from rhopnn_scenes.fusion.components.stripes import Stripes, line_filters
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.methods.model import (
    SMALLEST_EXP_ERROR,
    Model,
    PreparedBand,
    Standardised,
)
from rhopnn_scenes.fusion.methods.recipes import SharpImage
from rhopnn_scenes.fusion.rendering.back_projection import STEPS, back_projection
from rhopnn_scenes.fusion.rendering.band_by_band import fuse_image
from rhopnn_scenes.fusion.rendering.guard import sampled
from rhopnn_scenes.fusion.rendering.shadows import SharpComponent, lift_shadows
from rhopnn_scenes.fusion.rendering.sharpener import Draft, bound_for
from rhopnn_scenes.stopwatch import Stopwatch

# Where the remainder's detail exceeds this many standard deviations of the noise, it is a rare
# material that no component holds, and is sharpened in full.
RARE = 8.0


class Mixer:
    """Keeps each sharp component, `in_16_bits` or as floats. `bound` is the limit on e_b."""

    def __init__(
        self,
        model: Model,
        components: Components,
        bound: float,
        in_16_bits: bool,
        stopwatch: Stopwatch,
    ) -> None:
        self._model, self._arrays, self._components = model, model.arrays, components
        self._bound, self._in_16_bits, self._stopwatch = bound, in_16_bits, stopwatch
        self._sharp: list[Quantised] = []
        # On the HS grid: the part of each component that its sharp image stands for, and how far
        # that image, when reduced, falls short of it. The second counts towards the spectral error.
        self._represented: list[Image] = []
        self._unfitted: list[Image] = []
        self._sampled: list[Image] = []  # each sharp component, for the guard
        self._scales = np.zeros(components.basis.count)  # 0 for a component that is left out
        self._levels = np.zeros(components.basis.count)
        self._flag: str | None = None
        self._means: tuple[Footprint, np.ndarray] | None = None
        self._noise, self._strict = RoundTripNoise(model.sampling), model.method.is_strict

    def sharpen_component(
        self,
        number: int,
        given: Standardised,
        network: Network | None,
        weights: Weights | None,
        detail: Image,
    ) -> None:
        """Call this for each component that the bands are made of, in order, counting from 0.
        `detail` is a guide-sized image to work in."""
        model, arrays = self._model, self._arrays
        with self._stopwatch("prepare"):
            band = model.prepare(given)
        if band.flag:
            return
        with self._stopwatch("infer"):
            noise = self._components.basis.component_noise
            fused, flag = fuse_image(model, band, noise[number], network, weights, detail)
            sensor, smooth = model.scene.sensor, on_lattice(arrays, model.sampling, fused.smooth)
            seen = arrays.filter(sensor.down_after_up, smooth) + arrays.filter(sensor.down, detail)
            seen = through(arrays, sensor.as_stored, seen)

            def add_smooth(tile: Window) -> None:
                detail[tile] = detail[tile] + arrays.filter(model.sampling.up, smooth, tile)

            arrays.each(add_smooth, tiles(model.sampling.guide_shape, arrays.tile_shape))
            self._sampled.append(sampled(model, detail))
            self._sharp.append(quantised_copy(arrays, detail, self._in_16_bits))
        self._represented.append(fused.represented)
        self._unfitted.append(fused.represented - seen)
        self._scales[number], self._flag = band.scale, self._flag or flag
        self._levels[number] = band.level

    def finish_components(self) -> None:
        """Call this once, after the last of them."""
        numbers = np.flatnonzero(self._scales)
        listed = numbers.tolist(), self._levels[numbers], self._scales[numbers]
        if components := [*map(SharpComponent, *listed, self._sharp, self._represented)]:
            with self._stopwatch("prepare"):
                lift_shadows(self._model, self._components.basis, components)

    def draft(self, position: int, given: Standardised) -> Draft:
        with self._stopwatch("prepare"):
            model, good = self._model, self._model.scene.bands[position].good
            footprint = model.footprint_of(given.valid)
            if good and footprint.samples and given.deviation and self._sharp:
                return self._mix(position, given, footprint)
            band = model.prepare(given, good)
            return Draft(band, SharpImage(band.low), band.flag)

    def _mix(self, position: int, given: Standardised, footprint: Footprint) -> Draft:
        arrays, round_trip = self._arrays, self._model.sampling.round_trip
        mixing = self._components.mixing[position] * self._scales / given.deviation
        weights = mixing[self._scales > 0]
        level = float(weights @ self._component_means(footprint))
        explained = arrays.mix(weights.tolist(), self._represented) - level
        # In the band's gaps the remainder is 0, so the components fill them.
        remainder = (arrays.upload(given.image) - explained) * footprint.present
        low = explained + remainder
        if stripes := self._components.basis.stripes.get(self._model.scene.indexes[position]):
            remainder = remainder - self._line_means(remainder, stripes, footprint)
        lost = remainder - arrays.filter(round_trip, remainder)
        regained = arrays.filter(round_trip, lost)
        left = arrays.mix([*weights, 1], [*self._unfitted, lost])
        exp_error, *misfits, lost_size = footprint.means(
            low - arrays.filter(round_trip, low),
            *(arrays.mix([1, -boost], [left, regained]) if boost else left for boost in STEPS),
            lost,
            sizes=True,
        )
        exp_error = max(exp_error, SMALLEST_EXP_ERROR)
        noise = float(self._components.noise[position]) / given.deviation
        signal = max(1 - (noise * self._noise.lost / max(lost_size, 1e-30)) ** 2, 0)
        signal *= not self._model.scene.geometry.gain_is_rough
        boost, noise_error = STEPS[-1] * signal, noise * self._noise.lost / exp_error
        error = float(np.interp(boost, STEPS, misfits)) / exp_error
        more, steps = list[Image](), list[float]()
        if is_over := error > MARGIN * self._bound:  # this spares rendering the band twice
            residual, shared = left - regained * boost, arrays.mix([*weights], self._unfitted)
            own_bound = bound_for(self._bound, noise_error, self._strict)
            more, steps = self._held(footprint, residual, shared, exp_error, own_bound)
        rareness, chosen = noise and 1 / (RARE * noise * self._noise.regained), boost
        if noise and boost < STEPS[-1]:
            lost, boost = boosted(lost, regained, boost, rareness), 1
        images, units, centres = zip(*self._sharp, strict=True)
        rest = arrays.mix([boost, 1, *[1] * len(more)], [lost, remainder, *more])
        sharp = SharpImage(
            rest + float(weights @ centres - level),
            images,
            (weights * units).tolist(),
            arrays.mix(weights.tolist(), self._sampled),
        )
        band = PreparedBand(low, given.mean, given.deviation, 1, exp_error, footprint)
        return Draft(
            band,
            sharp,
            self._flag,
            error if is_over else None,
            chosen,
            rareness / given.deviation,
            noise_error,
            self._noise.gain([chosen, *steps]),
        )

    def _held(
        self, footprint: Footprint, residual: Image, shared: Image, unit: float, own_bound: float
    ) -> tuple[list[Image], list[float]]:
        """The changes that meet the bound, and the steps that were taken on the whole residual.
        The components' `shared` part of it comes first, since the band's own is mostly noise."""
        project = partial(back_projection, self._model, footprint)
        first = project(residual, MARGIN * self._bound * unit, part=shared)
        if first.size <= self._bound * unit:
            return [first.change], []
        if own_bound > self._bound and first.size > NEARLY * self._bound * unit:
            return [], []  # a noisy band is left alone
        last = project(first.left, MARGIN * self._bound * unit)
        return [first.change, last.change], last.steps

    def _line_means(self, remainder: Image, stripes: Stripes, footprint: Footprint) -> Image:
        """The stripes in a band's remainder."""
        arrays, (along, back) = self._arrays, line_filters(remainder.shape, stripes.axis)
        total, weight = (
            arrays.filter(along, x) for x in (remainder * footprint.weights, footprint.weights)
        )
        return arrays.filter(back, total / (weight + 1e-3)) * footprint.present * stripes.share

    def _component_means(self, footprint: Footprint) -> np.ndarray:
        if self._means is None or self._means[0] is not footprint:
            totals = self._arrays.totals(*self._represented, times=footprint.present)
            self._means = footprint, np.array(totals) / np.count_nonzero(footprint.hs_valid)
        return self._means[1]
