"""All that decides the shape of the work on one tile. A pair is always (down, across)."""

import math
from dataclasses import dataclass
from fractions import Fraction

from rhopnn_runtime.image.windows import Window


def rounded_up(value: float, step: int) -> int:
    return math.ceil(value / step) * step


@dataclass(frozen=True)
class Tiling:
    """Sizes are in HS pixels. The inputs have the `margins` around the tile."""

    ratios: tuple[Fraction, ...]
    tile: tuple[int, ...]
    margins: tuple[int, ...]
    near: int  # how far around the tile the bands and the networks are computed

    def window(self, beyond: int = 0) -> Window:
        """The tile within the inputs, and up to this much of the margin."""
        rows, columns = (
            slice(margin - more, margin + side + more)
            for side, margin, ratio in zip(self.tile, self.margins, self.ratios, strict=True)
            for more in [min(rounded_up(beyond, ratio.denominator), margin)]
        )
        return rows, columns

    @property
    def given(self) -> Window:
        return self.window(max(self.margins))

    def on_guide(self, window: Window) -> Window:
        rows, columns = (
            slice(int(span.start * ratio), int(span.stop * ratio))
            for span, ratio in zip(window, self.ratios, strict=True)
        )
        return rows, columns


@dataclass(frozen=True)
class Design:
    """Bundles of one design differ only in their numbers, so they share a graph and an engine."""

    tiling: Tiling
    cube_bands: int  # that one pass takes
    guide_bands: int
    outputs: tuple[int, ...]  # which of the cube's bands it gives, from 0; none if it gives mixes
    networks: int
    is_paper: bool
