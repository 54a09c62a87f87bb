"""Checks a sensor's strips, and holds just the lines that later tiles still need."""

from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.filters import mirrored


def as_lines(
    strip: Any, name: str, bands: int, columns: int | None, dtype: np.dtype | None
) -> np.ndarray:
    """A strip as (bands, lines, columns). `columns` and `dtype` are None for the first one."""
    if not isinstance(strip, np.ndarray) or strip.dtype.kind not in "iuf":
        kind = strip.dtype if isinstance(strip, np.ndarray) else type(strip).__name__
        raise InputError(f"the {name}'s strip has the type {kind}; give a NumPy array of numbers")
    if dtype is not None and strip.dtype.newbyteorder("=") != dtype:
        raise InputError(
            f"the {name}'s strip has the type {strip.dtype}, but its earlier ones had {dtype}"
        )
    lines = strip[None] if strip.ndim == 2 and bands == 1 else strip
    if lines.ndim != 3 or len(lines) != bands:
        raise InputError(
            f"the {name}'s strip has the shape {strip.shape}, but the bundle takes {bands} "
            "band(s), as (bands, lines, columns)"
        )
    if not lines.shape[2] or columns not in (None, lines.shape[2]):
        raise InputError(
            f"the {name}'s strip has a width of {lines.shape[2]} columns, but the stream needs "
            f"{columns or 'some'}"
        )
    return lines


class Lines:
    """The latest lines of one image, as float32 with NaN where they were masked."""

    def __init__(self) -> None:
        self._strips: list[np.ndarray] = []
        self._first = self.count = 0

    def add(self, strip: np.ndarray) -> None:
        """Makes a copy, since a sensor's driver may use its buffer again."""
        self._strips.append(np.ma.filled(strip.astype(np.float32), np.nan))
        self.count += strip.shape[1]

    def take(self, start: int, stop: int) -> np.ndarray:
        """Beyond the first and the latest line, the image is mirrored."""
        if len(self._strips) > 1:
            self._strips = [np.concatenate(self._strips, axis=1)]
        wanted = mirrored(np.arange(start, stop), self.count) - self._first
        return self._strips[0].take(wanted.clip(0), axis=1)

    def forget_before(self, line: int) -> None:
        if (dropped := min(line, self.count) - self._first) > 0:
            self._strips, self._first = [self._strips[0][:, dropped:]], self._first + dropped
