"""The lines of one tile with its margins, as float32, and what is known of each line."""

import ctypes
import math
from fractions import Fraction

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.encoding import PIXEL_TYPES
from rhopnn_runtime.image.filters import mirrored
from rhopnn_runtime.image.workers import Workers
from rhopnn_runtime.method.gaps import GAP, HUGE

# For each band and line: the largest difference of two neighbours and the largest size, both as the
# line came; the value of a band that is dead there, or NaN; and whether it was lost, or repaired.
_NOTES = np.dtype([("jump", "f4"), ("peak", "f4"), ("dead", "f4"), ("lost", "?"), ("wild", "?")])


class Window:
    """Of one image. `values` is (bands, lines, columns), and has GAP in its gaps."""

    def __init__(
        self, values: np.ndarray, tile: int, per_hs_line: Fraction, workers: Workers
    ) -> None:
        self.values, self._workers, self.per_hs_line = values, workers, per_hs_line
        self.notes = np.zeros(values.shape[:2], _NOTES)
        self._step = int(tile * per_hs_line)
        self._margin = (values.shape[1] - self._step) // 2
        self.top = -self._margin  # the number of its first line
        self.tile = slice(self._margin, self._margin + self._step)
        self._fresh = self._margin  # its first line that the last tile did not have

    @property
    def stop(self) -> int:
        return self.top + self.values.shape[1]

    @property
    def gaps(self) -> np.ndarray:
        """For each band and line, whether it has any."""
        return self.notes["peak"] >= HUGE

    def rows(self, count: int) -> slice:
        """Those within an image of `count` lines."""
        return slice(max(-self.top, 0), min(count, self.stop) - self.top)

    def fresh(self, count: int) -> slice:
        return slice(self._fresh, max(self.rows(count).stop, self._fresh))

    def put(self, first: int, count: int, lines: np.ndarray | None, nodata: float | None) -> None:
        """`lines` is None if they are lost."""
        rows = slice(first - self.top, first - self.top + count)
        values, notes = self.values[:, rows], self.notes[:, rows]
        notes[...] = 0, GAP, np.nan, lines is None, False
        if lines is None:
            values[...] = GAP
            return
        with np.errstate(over="ignore"):  # what overflows is a gap
            if np.ma.is_masked(lines) or not (
                lines.dtype.isnative and lines.dtype.str[1:] in PIXEL_TYPES
            ):
                lines = np.ma.filled(lines.astype(np.float32), np.nan)
            plain, fill = np.asarray(lines), np.float32(math.nan if nodata is None else nodata)

        def take(some: slice) -> None:
            at = np.s_[:, some] if count >= len(values) else some
            notes[at]["jump"], notes[at]["peak"] = _as_floats(plain[at], fill, values[at])

        self._workers.by_rows(take, max(count, len(values)), values.size)

    def mirror(self, count: int) -> None:
        """Fills the lines that lie outside an image of `count` lines."""
        numbers = np.arange(self.top, self.stop)
        sources = (mirrored(numbers, count) - self.top).clip(self.rows(count).start)
        for row in np.flatnonzero((numbers < 0) | (numbers >= count)):
            for array in (self.values, self.notes):
                array[:, row] = array[:, sources[row]]

    def advance(self) -> None:
        """Moves on to the next tile."""
        kept = 2 * self._margin

        def move(bands: slice) -> None:
            for band in self.values[bands]:  # all at once, NumPy would copy them twice
                band[:kept] = band[self._step :]

        self._workers.by_rows(move, len(self.values), self.values[:, :kept].size)
        self.notes[:, :kept] = self.notes[:, self._step :]
        self.top, self._fresh = self.top + self._step, kept


def _as_floats(lines: np.ndarray, nodata: np.float32, out: np.ndarray) -> np.ndarray:
    """Takes any strides as they are. Returns the notes "jump" and "peak"."""
    if not native.is_built():
        with np.errstate(over="ignore"):
            values = lines.astype(np.float32)
        out[...] = np.where((abs(values) < HUGE) & (values != nodata), values, GAP)
        jumps = abs(np.diff(out))
        return np.array([jumps.max(2, where=jumps < HUGE, initial=0), abs(out).max(2)])
    extremes = np.empty((*lines.shape[:2], 2), np.float32)
    steps = (ctypes.c_ssize_t * 3)(*lines.strides)
    given = lines.ctypes.data, steps, PIXEL_TYPES.index(lines.dtype.str[1:]), nodata, *lines.shape
    native.library().rhopnn_take_lines(*given, native.Stack(out), extremes.ctypes.data)
    return np.moveaxis(extremes, -1, 0)
