"""A smooth function of each pixel's colour, as a small network with one hidden layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rhopnn_runtime import native


@dataclass(frozen=True, eq=False)
class Curve:
    """`linear @ colour`, plus `heights @ step(directions @ colour + offsets)`. The step is
    x / sqrt(1 + x²), which is much like tanh, and cheaper."""

    linear: np.ndarray  # (bands)
    directions: np.ndarray  # (steps, bands)
    offsets: np.ndarray
    heights: np.ndarray

    @cached_property
    def table(self) -> np.ndarray:
        """As the kernels take it: a row for each step, which ends in its offset and its height, and
        then one for the linear part."""
        steps = np.column_stack([self.directions, self.offsets, self.heights])
        return np.vstack([steps, np.r_[self.linear, 0, 1]]).astype(np.float32)

    def only(self, step: int) -> "Curve":
        """One step alone, with a height of 1."""
        one = slice(step, step + 1)
        return Curve(self.linear * 0, self.directions[one], self.offsets[one], np.ones(1))

    def __call__(self, bands: Sequence[np.ndarray], out: np.ndarray) -> None:
        if len(bands) != len(self.linear) or any(band.shape != out.shape for band in bands):
            raise ValueError(f"this curve takes {len(self.linear)} images of {out.shape}")
        if native.is_built():
            views = [*map(native.floats, bands)]
            table = self.table.ctypes.data, len(self.heights)
            native.library().rhopnn_curve(
                native.side_by_side(views), len(views), *table, *out.shape, native.View(out)
            )
            return
        colours = np.array(bands, np.float32)
        out[...] = np.tensordot(self.table[-1, :-2], colours, 1)
        for *direction, offset, height in self.table[:-1]:
            along = np.tensordot(direction, colours, 1) + offset
            out += height * along / np.sqrt(1 + along * along)
