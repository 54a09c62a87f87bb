"""Sharpens a tile's components, or its one band. Only these are ever of the guide's size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.method import local_gain
from rhopnn_runtime.method.gaps import USELESS_SHARE, filled, presence
from rhopnn_runtime.method.inputs import Inputs, Steering
from rhopnn_runtime.method.local_gain import CONTEXT_LIMIT, FINEST, Gain
from rhopnn_runtime.method.operations import Channels, Image, Operations, cut
from rhopnn_runtime.method.tiling import Design

_LARGEST_VALUE = 1e4  # in working units; what lies beyond is left to the bands' rest
_OF_A_GUIDE = "images.linear", "images.heights", "images.down.rows", "images.down.columns"


class Sharpened(NamedTuple):
    sharp: Image  # on the tile
    # On the HS grid: what the sharp image stands for, and how far it falls short of that.
    represented: Image
    unfitted: Image


class _Guide(NamedTuple):
    """A component's own guide."""

    image: Image
    fine: Image  # its detail that the HS sensor cannot resolve
    low: Image
    stored: Image  # the same as a displaced sensor sees it, once that is moved back


class _Estimate(NamedTuple):
    detail: Image
    low: Image  # what the result must give back when it is reduced
    set_aside: Image
    outlying: Image
    aliased: Image | None  # what moving the cube back has added to it
    network_inputs: Sequence[Image]


class _Frozen:
    """The `Fit` of the scene that was tuned on."""

    def __init__(self, own: Channels, context: Image) -> None:
        self._own, self._context = own, context

    def gain(self, guide_detail: Image, detail: Image) -> tuple[Image, Image, Image]:
        own = self._own
        return own["energy"], own["overall"], own.mix("slopes", self._context) + own["prior"]

    def usual(self, sizes: Image) -> Image:
        return self._own["usual"]

    def set_aside(self) -> Image:
        return self._own["set_aside"]

    def denoising(self, unexplained: Image) -> Image:
        return self._own["denoising"]

    def amplitude(self, own: Image, guide: Image) -> Image:
        return self._own["amplitude"]


class Components:
    def __init__(self, design: Design, operations: Operations) -> None:
        self._design, self._operations, tiling = design, operations, design.tiling
        self._all = Channels(operations, tiling.ratios, "images")
        parts = operations.parts(len(operations.numbers["images.level"]), 1, design.networks)
        self._parts = [Channels(operations, tiling.ratios, "images", part) for part in parts]
        self._guide_of = {p.start: operations.first_alike(p, _OF_A_GUIDE).start for p in parts}
        # A correction farther out would not reach the tile. The paper's error is measured with it.
        self._corrected = tiling.window(tiling.near - 2 + design.is_paper)

    def __call__(self, inputs: Inputs, steering: Steering) -> list[Sharpened]:
        operations, every = self._operations, self._all
        plain = every.mix("unmixing", inputs.cube)
        plain = (plain if steering.scale is None else plain / steering.scale) - every["level"]
        if self._design.is_paper:
            return [self._as_published(plain, inputs.colours)]
        plain, colours = np.clip(plain, -_LARGEST_VALUE, _LARGEST_VALUE), [inputs.colours]
        if steering.shift is not None:
            plain = operations.displaced(plain, steering.shift)
            colours.append(operations.displaced(inputs.colours, steering.guide_shift))
        owners = [own for own in self._parts if own.part.start in self._guide_of.values()]
        made = operations.each(lambda own: self._guide(own, colours, steering), owners)
        by_owner = {own.part.start: guide for own, guide in zip(owners, made, strict=True)}
        guides = {start: by_owner[owner] for start, owner in self._guide_of.items()}
        low, weights = self._in_gaps(plain, inputs, [guide.stored for guide in guides.values()])
        spectra = Channels(operations, (), "context")
        spectra = (
            low[: len(operations.numbers["context.scale"])] * spectra["scale"] + spectra["level"]
        )
        context = np.tanh(spectra / CONTEXT_LIMIT) * CONTEXT_LIMIT

        def estimate(own: Channels) -> _Estimate:
            fit, guide = _Frozen(own, context), guides[own.part.start]
            return self._estimate(own, fit, low[own.part], guide, weights, steering)

        first = [own for own in self._parts if own.part.start < self._design.networks]
        corrected = {
            own: self._with_network(own, one, steering.trust)
            for own, one in zip(first, operations.each(estimate, first), strict=True)
        }
        return operations.each(
            lambda own: self._finish(own, corrected.get(own) or estimate(own), steering),
            self._parts,
        )

    def _guide(self, own: Channels, colours: Sequence[Image], steering: Steering) -> _Guide:
        image, *moved = (self._operations.curve(own.part, one) for one in colours)
        low = stored = own.filter("down", image)
        if moved:
            stored = self._operations.displaced(own.filter("down", *moved), steering.shift)
        fine = own.filter("up", own.filter("inverse", low), plus=image, sign=-1)
        return _Guide(image, fine, low, stored)

    def _in_gaps(self, low: Image, inputs: Inputs, guides: list[Image]) -> tuple[Image, Image]:
        """The components, which follow the guide as they do on average where the cube has a gap.
        And how far each pixel counts in the local gain, or None if all do in full."""
        weights = None if inputs.guide_share is None else presence(inputs.guide_share)
        if (share := inputs.band_share) is None:
            return low, weights
        expected = np.concatenate(guides) * self._all["overall"]
        low = filled(self._operations, low - expected, share > USELESS_SHARE) + expected
        return low, presence(share) if weights is None else presence(share) * weights

    def _estimate(
        self,
        own: Channels,
        fit: _Frozen,
        given: Image,
        guide: _Guide,
        weights: Image,
        steering: Steering,
    ) -> _Estimate:
        low, aliased, guide_detail = given, None, own.finer(guide.stored, FINEST)
        gain = local_gain.local_gain(own, fit, low, guide_detail, weights)
        if steering.shift is not None:
            guide_detail = own.finer(guide.low, FINEST)
        if (trust := steering.trust) is not None:
            gain, guide_detail = Gain(gain.local * trust, gain.overall), guide_detail * trust
        if steering.shift is not None:
            aliased = (guide.stored - guide.low) * gain.local
            low = low - aliased
        safe, low, outlying = local_gain.safe_part(
            own, fit, low, guide.low, guide_detail, gain, self._unsure(own, trust)
        )
        detail, inputs = own.filter("short", gain.local, times=guide.fine), []
        if own.part.start < self._design.networks:
            feature, blurred, size = local_gain.network_terms(
                own, fit, low, guide.low, gain.overall
            )
            beyond = own.filter("short", gain.local - gain.overall, times=guide.fine)
            inputs.append(own.filter("up", feature, plus=beyond))
            inputs.append(own.filter("up", blurred, plus=guide.image, sign=-1) * size)
        return _Estimate(detail, low, given - safe, outlying, aliased, inputs)

    def _unsure(self, own: Channels, trust: Image | None) -> Image | None:
        if trust is not None:
            return np.maximum(1 - trust, own["unsure"])
        return own["unsure"] if own.uses("unsure") else None

    def _with_network(self, own: Channels, estimate: _Estimate, trust: Image | None) -> _Estimate:
        window = self._design.tiling.on_guide(self._corrected)
        first, second = estimate.network_inputs
        correction = self._operations.network(own.part, first, second, window)
        if trust is not None:
            correction = own.filter(
                "spline", trust[[0] * len(first)], self._corrected, times=correction
            )
        detail = self._operations.added(estimate.detail, correction, window)
        return estimate._replace(detail=detail, network_inputs=())

    def _finish(self, own: Channels, estimate: _Estimate, steering: Steering) -> Sharpened:
        tiling, tile = self._design.tiling, self._design.tiling.window()
        smooth, reached = local_gain.consistent(
            own, estimate.low, own.filter("down", estimate.detail)
        )
        sharp = own.filter("up", smooth, tile, plus=cut(estimate.detail, tiling.on_guide(tile)))
        sharp = own.filter("spline", estimate.outlying, tile, plus=sharp)
        unfitted = own.filter("spline_trip", estimate.outlying, plus=estimate.set_aside, sign=-1)
        unfitted = unfitted if estimate.aliased is None else unfitted - estimate.aliased
        represented = reached + estimate.set_aside
        if own.uses("made_up"):  # so much was set aside that the bands' rest must make up for it
            lacking = unfitted * own["made_up"]
            represented, unfitted = represented - lacking, unfitted - lacking
        return Sharpened(sharp, represented, unfitted)

    def _as_published(self, low: Image, colours: Image) -> Sharpened:
        """The paper's network sees the interpolated band and the PAN, and adds to that band."""
        (own,), operations, tiling = self._parts, self._operations, self._design.tiling
        band, guide = own.filter("up", low), own.mix("linear", colours) + own["guide_level"]
        window = tiling.on_guide(self._corrected)
        sharp = operations.added(band, operations.network(own.part, band, guide, window), window)
        unfitted = low - own.filter("down", sharp)
        return Sharpened(cut(sharp, tiling.on_guide(tiling.window())), low, unfitted)
