"""Windows in a whole scene: choosing and growing them, and values that cover only one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rhopnn_runtime.image.windows import Shape, Window, shape_of


def spread_out(windows: Sequence[Window], count: int) -> Sequence[Window]:
    """Up to `count` of them. Steps of the golden ratio spread evenly, whatever the length of a
    row."""
    if len(windows) <= count:
        return windows
    shares = np.arange(count) * (5**0.5 - 1) / 2 % 1
    return [windows[index] for index in np.unique((shares * len(windows)).astype(int))]


def corner_of(window: Window) -> tuple[int, int]:
    return window[0].start, window[1].start


def grown(window: Window, margin: int, shape: Shape) -> Window:
    """The window with as much of its margin as the image has."""
    rows, columns = (
        slice(max(span.start - margin, 0), min(span.stop + margin, size))
        for span, size in zip(window, shape, strict=True)
    )
    return rows, columns


@dataclass(frozen=True, eq=False)
class Patch:
    """Values for a window of an image, which is 0 everywhere else. Rows and columns come last."""

    values: np.ndarray
    corner: tuple[int, int]

    def at(self, window: Window) -> np.ndarray:
        found = np.zeros((*self.values.shape[:-2], *shape_of(window)), self.values.dtype)
        source, target = [], []
        for span, first, size in zip(window, self.corner, self.values.shape[-2:], strict=True):
            start = max(span.start, first)
            stop = max(min(span.stop, first + size), start)
            source.append(slice(start - first, stop - first))
            target.append(slice(start - span.start, stop - span.start))
        found[..., target[0], target[1]] = self.values[..., source[0], source[1]]
        return found

    def moved(self, corner: tuple[int, int]) -> "Patch":
        """The same values, in a crop of the image that starts at `corner`."""
        return Patch(self.values, (self.corner[0] - corner[0], self.corner[1] - corner[1]))
