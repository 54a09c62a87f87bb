"""What each band needs besides the components: its rest, its floor and its spectral error.

All of that stays on the HS grid. A band is the mix of the sharp components, plus a short
interpolation of its rest.
"""

from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import moved
from rhopnn_runtime.method.gaps import GAP, HUGE, as_weights
from rhopnn_runtime.method.inputs import BANDS_AT_ONCE, Inputs, Steering
from rhopnn_runtime.method.operations import Channels, Image, Operations, cut
from rhopnn_runtime.method.tiling import Design

MARGIN = 0.97  # a correction aims at this share of the bound
# A band is noisy if its noise alone leaves an error above the bound. It is then held only to about
# the error of plain interpolation, since coming closer would mean fitting that noise.
AS_INTERPOLATION = 1.04
NEARLY = 1.1  # times the bound: so small a step is taken anyway, since it hardly raises the noise
NO_FLOOR = -HUGE


class Rest(NamedTuple):
    """Of some bands. Both images cover the tile and the ground near it."""

    rest: Image
    lowest: Image | None  # the least value under each HS pixel, or GAP; None if that is the floor
    errors: Image


class Bands:
    def __init__(self, design: Design, operations: Operations) -> None:
        self._design, self._operations, tiling = design, operations, design.tiling
        parts = operations.parts(len(operations.numbers["bands.floor"]), BANDS_AT_ONCE)
        self.parts = [Channels(operations, tiling.ratios, "bands", part) for part in parts]
        self.every = Channels(operations, tiling.ratios, "bands")
        self.near = tiling.window(tiling.near)
        self.tile = moved(tiling.window(), self.near, -1)

    def __call__(
        self, inputs: Inputs, steering: Steering, represented: Image, unfitted: Image
    ) -> list[Rest]:
        represented, unfitted = cut(represented, self.near), cut(unfitted, self.near)

        def rest_of(own: Channels) -> Rest:
            given, valid = self._chosen(own, inputs)
            lowest = self._lowest(own, cut(given, self.near), valid)
            if steering.shift is None:
                given = cut(given, self.near)
            else:
                given = self._operations.displaced(given, steering.shift, self.near)
            counted = valid
            if inputs.guide_share is not None:
                has_guide = cut(inputs.guide_share, self.near) > 0.99
                counted = has_guide if valid is None else valid & has_guide
            counted = None if counted is None else as_weights(cut(counted, self.tile))
            rest = own.mix("mixing", represented, given, -1)
            smooth, errors = self._held(own, given, rest, unfitted, counted)
            return Rest(smooth, lowest, errors)

        return self._operations.each(rest_of, self.parts)

    def _chosen(self, own: Channels, inputs: Inputs) -> tuple[Image, Image | None]:
        """The bands or mixes, and where they are valid near the tile."""
        valid = None if inputs.valid is None else cut(inputs.valid, self.near)
        if not (chosen := list(self._design.outputs[own.part])):
            if valid is not None:
                valid = own.mix("members", as_weights(~valid)) < 0.5
            return own.mix("mixes", inputs.cube), valid
        is_run = chosen == [*range(chosen[0], chosen[-1] + 1)]
        at = slice(chosen[0], chosen[-1] + 1) if is_run else chosen
        return inputs.cube[at], None if valid is None else valid[at]

    def _lowest(self, own: Channels, given: Image, valid: Image | None) -> Image | None:
        """A pixel that the sensor itself puts under the floor has none."""
        may_hold, below = self._operations.may_hold, given < own["floor"]
        if not (may_hold(below) or (valid is not None and may_hold(~valid))):
            return None
        lowest = np.where(below, NO_FLOOR, own["floor"])
        return lowest if valid is None else np.where(valid, lowest, GAP)

    def _held(
        self, own: Channels, given: Image, rest: Image, unfitted: Image, counted: Image | None
    ) -> tuple[Image, Image]:
        """The rest as it is interpolated, and the spectral error. To meet the bound, the
        components' share of the misfit is made up for first, and the band's own, which is noise,
        last."""
        operations, tile = self._operations, self.tile

        def size_of(image: Image) -> Image:
            return operations.mean_sizes(cut(image, tile), counted)

        smooth = rest
        if not self._design.is_paper:
            lost = own.lost(rest, "short_trip")
            regained = own.filter("short_trip", lost)
            smooth = operations.boosted(rest, lost, regained, own["boost"], own["rareness"])
        misfit = own.mix("mixing", unfitted, own.filter("short_trip", smooth, plus=rest, sign=-1))
        plain = own.filter("round_trip", given, tile, plus=cut(given, tile), sign=-1)
        # float32 can tell no less than the second term.
        unit = (
            operations.mean_sizes(plain, counted)
            + (operations.mean_sizes(given[:, :1]) + 1e-20) * 1e-6
        )
        size = size_of(misfit)
        for is_own in () if self._design.is_paper else (False, True):
            excess = size - unit * own["bound"] * MARGIN
            if is_own:
                is_noisy = (unit < own["noisy_under"]) & (size > unit * own["bound"] * NEARLY)
                excess = excess - unit * own["spared"] * as_weights(is_noisy)
            if not operations.may_hold(excess > 0):
                break
            change = own.filter("restore", misfit if is_own else own.mix("mixing", unfitted))
            seen = own.filter("short_trip", change)
            # The size is convex in the step, so this step on its chord is enough.
            gained = size - size_of(misfit - seen)
            step = np.clip(excess / np.maximum(gained, 1e-30), 0, 1) * as_weights(gained > 0)
            smooth, misfit = smooth + change * step, misfit - seen * step
            size = size_of(misfit)
        if counted is None:
            return smooth, size / unit
        return smooth, np.where(operations.mean_sizes(counted) > 0, size / unit, np.nan)

    def rendered(self, own: Channels, rest: Rest, sharp: Image, hidden: Image | None) -> Image:
        """The bands on the tile, with huge values in their gaps. A stream has kernels for this."""
        bands = own.filter("short", rest.rest, self.tile, plus=own.mix("mixing", sharp))
        lowest = (
            own["floor"] if rest.lowest is None else own.filter("nearest", rest.lowest, self.tile)
        )
        bands = np.maximum(bands, lowest)
        return bands if hidden is None else np.where(hidden < HUGE, bands, GAP)
