"""Checks a sensor's strips, and puts their lines in order."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.options import whole_number

MAX_LEAD = 256  # HS lines: over a second of PRISMA's
_LONGEST_GAP = 1 << 16  # HS lines: a larger step in the numbers is a damaged number


class Lines:
    """The lines of one image that have come, and that no tile has taken yet."""

    def __init__(self, name: str, bands: int, per_hs_line: Fraction) -> None:
        self.name, self._bands, self.per_hs_line = name, bands, per_hs_line
        self.dtype: np.dtype | None = None
        self.taken = self.end = 0  # the next line for a tile, and the one after the highest so far
        self._waiting: dict[int, np.ndarray] = {}  # by their first line
        self._borrowed: set[int] = set()

    def checked(self, strip: Any, columns: int | None) -> np.ndarray:
        """A strip as (bands, lines, columns)."""
        name, bands = self.name, self._bands
        if not isinstance(strip, np.ndarray) or strip.dtype.kind not in "iuf":
            kind = strip.dtype if isinstance(strip, np.ndarray) else type(strip).__name__
            raise InputError(
                f"the {name}'s strip has the type {kind}; give a NumPy array of numbers"
            )
        if self.dtype is not None and strip.dtype.newbyteorder("=") != self.dtype:
            raise InputError(
                f"the {name}'s strip has the type {strip.dtype}, but those before had {self.dtype}"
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

    def check_place(self, first: int, count: int) -> None:
        lines, waiting = f"the {self.name}'s strip from line {first} on", self._waiting.items()
        if first < self.taken or any(first - x.shape[1] < n < first + count for n, x in waiting):
            raise InputError(f"{lines} repeats a line, or comes after its place became a gap")
        if first - self.end > _LONGEST_GAP * self.per_hs_line:
            raise InputError(f"{lines} would leave {first - self.end} lines out; check its number")

    def lead(self, first: int, count: int, beyond: Fraction) -> Fraction:
        """How many HS lines would have come beyond the HS line `beyond`, with `count` more."""
        edge = math.ceil(beyond * self.per_hs_line)
        pieces = (
            (0, self.taken),
            (first, count),
            *((n, x.shape[1]) for n, x in self._waiting.items()),
        )
        return sum(min(max(n + size - edge, 0), size) for n, size in pieces) / self.per_hs_line

    def add(self, first: int, lines: np.ndarray) -> None:
        self.dtype = lines.dtype.newbyteorder("=")
        if lines.shape[1]:
            self._waiting[first], self.end = lines, max(self.end, first + lines.shape[1])
            self._borrowed.add(first)

    def keep(self) -> None:
        """Copies what still waits, since a sensor's driver may use its buffer again."""
        for first in self._borrowed & set(self._waiting):
            self._waiting[first] = self._waiting[first].copy()
        self._borrowed.clear()

    def take(self, stop: int, lost_before: int) -> Iterator[tuple[int, int, np.ndarray | None]]:
        """Yields the first line, the count and the values of what is in order, up to `stop`. The
        values are None for lines that are given up."""
        while (first := self.taken) < stop:
            if (lines := self._waiting.pop(first, None)) is not None:
                self.taken = min(first + lines.shape[1], stop)
                if self.taken < first + lines.shape[1]:
                    self._waiting[stop] = lines[:, stop - first :]
                    self._borrowed |= {stop} if first in self._borrowed else set()
                yield first, self.taken - first, lines[:, : self.taken - first]
            elif first < lost_before:
                self.taken = min(stop, lost_before, *self._waiting)
                yield first, self.taken - first, None
            else:
                return


class Arrivals:
    """A strip that is refused changes nothing."""

    def __init__(self, bands: tuple[int, int], ratios: tuple[Fraction, ...], max_lead: int) -> None:
        self.cube = Lines("cube", bands[0], Fraction(1))
        self.guide = Lines("guide", bands[1], ratios[0])
        self._across, self._max_lead = ratios[1], max_lead
        self.columns: int | None = None
        self.is_masked = False

    def add(self, strip: Any) -> None:
        if not isinstance(strip, tuple | list) or len(strip) not in (2, 3):
            raise InputError(
                "each strip must be a pair of (cube lines, guide lines), with or without a third "
                "item that is the pair of their first lines' numbers"
            )
        is_numbered, columns = len(strip) == 3, self.columns
        numbers = strip[2] if is_numbered else (self.cube.end, self.guide.end)
        if not isinstance(numbers, tuple | list | np.ndarray) or len(numbers) != 2:
            raise InputError(f"a strip's numbers must be a pair, and not {numbers!r}")
        given: dict[Lines, tuple[int, np.ndarray]] = {}
        images = zip(
            (self.cube, self.guide), (Fraction(1), self._across), strip, numbers, strict=False
        )
        for image, across, values, number in images:
            if is_numbered and (values is None or getattr(values, "size", None) == 0):
                continue
            lines = image.checked(values, columns and round(columns * across))
            width = Fraction(lines.shape[2]) / across
            if width.denominator > 1 and self.columns is None:
                raise InputError(
                    f"the guide's strip has a width of {lines.shape[2]} columns, which is no whole "
                    f"number of the cube's at a ratio of {float(across):g}"
                )
            first = whole_number(
                f"the {image.name}'s line number", -1 if number is None else number, 0
            )
            assert first is not None
            given[image], columns = (first, lines), round(width)
        if is_numbered:
            self._check_order(given)
        else:
            self._check_heights(*(lines.shape[1] for _, lines in given.values()))
        for image, (first, lines) in given.items():
            image.add(first, lines)
        self.columns = columns
        self.is_masked = self.is_masked or any(map(np.ma.isMaskedArray, strip))

    def _check_heights(self, cube: int, guide: int) -> None:
        needed = (self.cube.end + cube) * self.guide.per_hs_line - self.guide.end
        if abs(needed - guide) >= 1:
            raise InputError(
                f"the guide's strip has {guide} lines, but the cube's {cube} need {round(needed)}"
            )

    def _check_order(self, given: dict[Lines, tuple[int, np.ndarray]]) -> None:
        for image, (first, lines) in given.items():
            image.check_place(first, lines.shape[1])
            other = self.guide if image is self.cube else self.cube
            end = max(
                other.end, given[other][0] + given[other][1].shape[1] if other in given else 0
            )
            if (
                lead := image.lead(first, lines.shape[1], end / other.per_hs_line)
            ) > self._max_lead:
                raise InputError(
                    f"the {image.name} would be {float(lead):g} HS lines ahead, but max_lead is "
                    f"{self._max_lead}; give the {other.name}'s lines first"
                )

    @property
    def lost_before(self) -> Fraction:
        """An HS line that is missing is given up when both images are `max_lead` lines past it."""
        return min(x.end / x.per_hs_line for x in (self.cube, self.guide)) - self._max_lead

    @property
    def guide_lines(self) -> int:
        """How many lines the output has if nothing more comes."""
        under_the_cube = self.cube.end * self.guide.per_hs_line
        return self.guide.end if self.guide.end > under_the_cube - 1 else round(under_the_cube)
