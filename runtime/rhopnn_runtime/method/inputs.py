"""Makes a tile's cube and guide ready: without gaps, and the guide in the units of its curves."""

from typing import NamedTuple

import numpy as np

from rhopnn_runtime.method.gaps import HUGE, as_weights, filled, nearby_mean
from rhopnn_runtime.method.operations import Channels, Image, Operations, cut
from rhopnn_runtime.method.tiling import Design

BANDS_AT_ONCE = 12


class Steering(NamedTuple):
    """How the sensor differs from the one that was tuned on. None means that it does not."""

    # Both are (2, rows or 1, 1). The first moves the cube back, in HS pixels. The second says where
    # the cube looks, in guide pixels.
    shift: Image | None = None
    guide_shift: Image | None = None
    scale: Image | None = None  # the cube's values over the tuned ones
    guide_scale: Image | None = None
    trust: Image | None = None  # for each HS pixel, the share of the guide's detail that it gets


class Inputs(NamedTuple):
    """All but `cube` and `colours` are None where the image is known to have no gap."""

    cube: Image
    valid: Image | None
    band_share: Image | None  # how many of the bands that make the components each pixel has
    colours: Image
    guide_share: Image | None  # how much of the guide under each HS pixel is valid
    hidden: Image | None  # on the tile: huge where any band of the guide has a gap


def in_proportion(own: Channels, guide: Image) -> Image:
    """Undoes the gamma curve of an 8-bit picture."""
    return guide * np.power(abs(guide) / 255 + 1e-20, own["gamma"]) if own.uses("gamma") else guide


class Preparation:
    def __init__(self, design: Design, operations: Operations) -> None:
        self._design, self._operations, ratios = design, operations, design.tiling.ratios
        self._guide, self._gaps = (Channels(operations, ratios, kind) for kind in ("guide", "gaps"))

    def __call__(
        self, cube: Image, guide: Image, gaps: tuple[bool, bool], steering: Steering
    ) -> Inputs:
        """`gaps` says whether each image may have any."""
        operations, own, tiling = self._operations, self._guide, self._design.tiling
        valid = band_share = guide_valid = guide_share = hidden = None
        if gaps[0]:
            cube, valid, band_share = self._without_gaps(cube)
        if gaps[1]:
            hidden = np.sum(as_weights(~(abs(guide) < HUGE)), axis=0, keepdims=True)
            guide_valid, hidden = hidden < 0.5, cut(hidden, tiling.on_guide(tiling.window())) * HUGE
            guide = np.where(guide_valid, guide, 0)
        scale = (
            own["scales"] if steering.guide_scale is None else own["scales"] / steering.guide_scale
        )
        colours = operations.scaled(in_proportion(own, guide), scale, own["levels"])
        if guide_valid is not None:
            known = as_weights(guide_valid)
            guide_share = self._gaps.filter("down", known)
            low = own.filter("down", colours * known) * guide_share
            smooth = nearby_mean(operations, low, guide_share * guide_share)
            colours = np.where(guide_valid, colours, own.filter("up", smooth))
        if len(guide) > 1 and not self._design.is_paper:
            colours = own.filter("shifts", colours)
            smooth = own.filter("inverse", own.filter("down", colours))
            unresolved = own.filter("up", smooth, plus=colours, sign=-1)
            colours = own.mix("noise", unresolved, colours, -1)
        return Inputs(cube, valid, band_share, colours, guide_share, hidden)

    def _without_gaps(self, cube: Image) -> tuple[Image, Image, Image]:
        operations = self._operations

        def fill(part: slice) -> tuple[Image, Image, Image]:
            valid, means = abs(cube[part]) < HUGE, operations.number("cube.means", part)
            share = np.sum(
                as_weights(valid) * operations.number("cube.members", part), axis=0, keepdims=True
            )
            return filled(operations, cube[part], valid, means), valid, share

        images, valid, (share, *others) = zip(
            *operations.each(fill, operations.parts(len(cube), BANDS_AT_ONCE)), strict=True
        )
        return np.concatenate(images), np.concatenate(valid), sum(others, share)
