"""Repairs what a faulty detector has put into a line, before it can reach other bands or ground.

Each line is judged by itself, so the result does not depend on how the lines came.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rhopnn_runtime.method.gaps import GAP, HUGE
from rhopnn_runtime.method.operations import Numbers
from rhopnn_runtime.streaming.window import Window

# A spike is a value less the median of the five around it, in units of its band's usual detail.
_WILD, _ALONE = 15, 6  # a wild spike's size, and how many times that of the bands beside it
_ABSURD = 1e3  # a spike that is wild even if all bands have it
_WILD_IN_THE_GUIDE = 50  # standard deviations
_IMPOSSIBLE = 1e6  # such a value is a gap, however many of them lie together
_FLAT_BY_CHANCE = 8  # a band may be flat over fewer pixels, or where fewer counts are expected


def _spikes(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] < 5:
        return rows * 0
    medians = np.pad(
        np.sort(sliding_window_view(rows, 5, axis=1))[..., 2], ((0, 0), (2, 2)), "edge"
    )
    return np.where(np.maximum(rows, medians) < HUGE, rows - medians, 0)


class Screening:
    """`bad_elements` says which bands and columns are never right."""

    def __init__(self, numbers: Numbers, bad_elements: np.ndarray | None) -> None:
        self._means, self._is_live = numbers["screen.means"], numbers["screen.live"] > 0
        mixing, self._bad = numbers["screen.mixing"], bad_elements
        # An unknown size is infinite, so that nothing counts as wild.
        self._sizes, self._guide_sizes = (
            np.where(x > 0, x, np.inf)[:, None]
            for x in (numbers["screen.sizes"], numbers["screen.guide_sizes"])
        )
        products = mixing @ mixing.T
        self._slopes = products / (
            products.diagonal() + 1e-30
        )  # of each band's detail on another's

    def __call__(
        self, cube: Window, rows: slice, guide: Window, guide_rows: slice, is_whole: bool
    ) -> None:
        """`is_whole` says whether the cube is stored in whole counts."""
        values, notes = cube.values[:, rows], cube.notes[:, rows]
        if values.size:
            typical = self._typical(notes["jump"])
            self._mend_elements(values, notes, typical)
            _drop_impossible(values, notes, self._means[:, None], self._sizes)
            self._mend_dead(values, notes, typical, is_whole)
        values, notes = guide.values[:, guide_rows], guide.notes[:, guide_rows]
        at = np.nonzero(notes["jump"] > _WILD_IN_THE_GUIDE * self._guide_sizes)
        if at[0].size:
            spikes = _spikes(values[at])
            wild = abs(spikes) > _WILD_IN_THE_GUIDE * self._guide_sizes[at[0]]
            row, column = np.nonzero(wild)
            _interpolate(values, (at[0][row], at[1][row], column))
            notes["wild"][at] = wild.any(axis=1)
        _drop_impossible(values, notes, 0, self._guide_sizes)

    def _typical(self, jumps: np.ndarray) -> np.ndarray:
        """For each line, the largest jump of a middling band, in units of its usual detail."""
        known = np.isfinite(self._sizes[:, 0])
        if not known.any():
            return np.zeros(jumps.shape[1])
        return np.sort(jumps[known] / self._sizes[known], axis=0)[known.sum() // 2]

    def _beside(self, bands: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """For each band, the usable ones below and above it, or the nearest ones at an end."""
        others = np.flatnonzero(usable)
        places = np.searchsorted(others, bands) - 1, np.searchsorted(others, bands, "right")
        below, above = (np.where(x >= 0, x, y) for x, y in (places, places[::-1]))
        return others[
            np.array([below, np.where(above < len(others), above, below)]).clip(0, len(others) - 1)
        ]

    def _mend_elements(self, values: np.ndarray, notes: np.ndarray, typical: np.ndarray) -> None:
        """Such an element takes its neighbours' level, and the detail of the bands beside it."""
        jumps, found = notes["jump"] / self._sizes, np.zeros((3, 0), int)
        suspects = np.nonzero(jumps > np.clip(_ALONE / 2 * typical, _WILD, _ABSURD))
        if (bands := suspects[0]).size:
            spikes = abs(_spikes(values[suspects])) / self._sizes[bands]
            beside = [
                abs(_spikes(values[other, suspects[1]])) / self._sizes[other]
                for other in self._beside(bands, self._is_live)
            ]
            # In a band of noise, such as one that water vapour absorbs, spikes are the rule.
            common = np.quantile(spikes, 0.9, axis=1, method="lower", keepdims=True)
            limits = np.clip(_ALONE * np.minimum(*beside), _WILD, _ABSURD)
            row, column = np.nonzero(spikes > np.maximum(limits, _ALONE * common))
            found = np.array([bands[row], suspects[1][row], column])
            is_news = np.ones(len(row), bool) if self._bad is None else ~self._bad[found[0], column]
            notes["wild"][found[0, is_news], found[1, is_news]] = True
        if self._bad is not None:
            (band, column), lines = np.nonzero(self._bad), np.arange(values.shape[1])[:, None]
            found = np.hstack(
                [found, np.reshape(np.broadcast_arrays(band, lines, column), (3, -1))]
            )
        bands, lines, columns = at = tuple(found[:, values[tuple(found)] < HUGE])
        if not bands.size:
            return
        left, right = _interpolate(values, at)
        if not self._is_live.any():
            return
        details = []
        for other in self._beside(bands, self._is_live):
            middle, *sides = around = values[other, lines, np.array([columns, left, right])]
            detail = (middle - np.mean(sides, axis=0)) * (around < HUGE).all(axis=0)
            details.append(detail * self._slopes[bands, other])
        values[at] += np.mean(details, axis=0)

    def _mend_dead(
        self, values: np.ndarray, notes: np.ndarray, typical: np.ndarray, is_whole: bool
    ) -> None:
        """The components get what the bands beside a dead one suggest, and the output its value."""
        with np.errstate(invalid="ignore"):
            is_expected = ~(typical * self._sizes <= (_FLAT_BY_CHANCE if is_whole else 0))
        lives = (notes["jump"] > 0) & self._is_live[:, None]
        flat = ~lives & self._is_live[:, None] & lives.any(axis=0)
        # Where most bands are dead, no jump is typical, and the others' size must tell.
        flat &= is_expected | ((notes["jump"] / self._sizes).max(axis=0) > 1) & (typical == 0)
        for line in np.flatnonzero(flat.any(axis=0)):
            row, bands = values[:, line], np.flatnonzero(flat[:, line])
            bands = bands[(row[bands] < HUGE).sum(axis=1) >= _FLAT_BY_CHANCE]
            notes["dead"][bands, line], guesses = row[bands].min(axis=1), []
            for other in self._beside(bands, lives[:, line]):
                away = np.where(row[other] < HUGE, row[other] - self._means[other, None], 0)
                guesses.append(away * self._slopes[bands, other, None] + self._means[bands, None])
            row[bands] = np.where(row[bands] < HUGE, np.mean(guesses, axis=0), GAP)


def _interpolate(values: np.ndarray, at: tuple[np.ndarray, ...]) -> np.ndarray:
    """Gives some pixels the mean of the nearest good ones on both sides, and returns the columns
    of those."""
    (bands, lines, columns), last, sides = at, values.shape[2] - 1, []
    values[at] = -GAP
    for step in (-1, 1):
        side = (columns + step).clip(0, last)
        while (on := (values[bands, lines, side] == -GAP) & (side > 0) & (side < last)).any():
            side = side + step * on
        sides.append(side)
    around = values[bands, lines, np.array(sides)]
    good = abs(around) < HUGE
    values[at] = (around * good).sum(axis=0) / good.sum(axis=0).clip(1)
    return np.array(sides)


def _drop_impossible(
    values: np.ndarray, notes: np.ndarray, means: np.ndarray | int, sizes: np.ndarray
) -> None:
    limits = np.abs(means) + _IMPOSSIBLE * sizes
    at = np.nonzero(notes["peak"].clip(max=HUGE) > limits)
    rows = values[at]
    impossible = (abs(rows) > limits[at[0]]) & (rows < HUGE)
    if impossible.any():
        values[at], has_any = np.where(impossible, GAP, rows), impossible.any(axis=1)
        notes["wild"][at] |= has_any
        notes["peak"][at] = np.where(has_any, GAP, notes["peak"][at])
