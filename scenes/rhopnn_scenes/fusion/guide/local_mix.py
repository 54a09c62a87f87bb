"""Fits what a curve has left on all of the guide's bands, in a small window around each place."""

import numpy as np

from rhopnn_scenes.image.filters import Filter, gaussian, spline
from rhopnn_scenes.image.regression import halves, mixed, moments, products, solve, whitening

_REACH, _STEP = 1.5, 2  # HS pixels: the window's deviation, and the distance between two fits
_DAMPING = 0.3  # of each gain, as a share of an average window's weight
_MOST_DIRECTIONS = 6  # of the guide's colour; a window holds too few pixels for more
_BY_SPECTRUM = 2  # directions of colour whose gains also follow the cube's spectrum
_SPECTRAL_RIDGE, _RIDGE_SAMPLES = 0.05, 60


class _Windows:
    def __init__(self, details: np.ndarray, weights: np.ndarray) -> None:
        nodes = [np.arange(0, size + _STEP - 1, _STEP) for size in weights.shape]
        sides = list(zip(nodes, weights.shape, strict=True))
        self._collect = Filter(*(gaussian(at.clip(0, n - 1), _REACH, n) for at, n in sides))
        self._spread = Filter(*(spline(np.arange(n) / _STEP, len(at)) for at, n in sides))
        self._details, self._weights, count = details, weights, len(details)
        gram = np.empty((*self._collect.shape, count, count), np.float32)
        for a, b in zip(*np.triu_indices(count), strict=True):
            gram[..., a, b] = gram[..., b, a] = self._collect(details[a] * details[b] * weights)
        self._inverse = np.linalg.inv(gram + np.float32(_DAMPING) * np.eye(count, dtype=np.float32))

    def gains(self, wanted: np.ndarray) -> np.ndarray:
        weighted = wanted * self._weights
        sums = np.array([self._collect(detail * weighted) for detail in self._details])
        return np.array([*map(self._spread, np.einsum("yxab,byx->ayx", self._inverse, sums))])


class LocalMix:
    """`details` holds the finest detail of the guide's reduced bands."""

    def __init__(
        self,
        details: np.ndarray,
        weights: np.ndarray,
        local_weights: np.ndarray,
        context: np.ndarray,
    ) -> None:
        self._axes = whitening(moments(details, weights))[:_MOST_DIRECTIONS]
        self._details, self._halves = mixed(self._axes, details), halves(weights)
        self._context, strongest = context, self._details[:_BY_SPECTRUM]
        self._columns = (strongest[:, None] * context).reshape(-1, *weights.shape)
        self._grams = [moments(self._columns, half) for half in self._halves]
        self._damping = _SPECTRAL_RIDGE + _RIDGE_SAMPLES / weights.sum()
        self._all = _Windows(self._details, local_weights)
        self._on_halves = [_Windows(self._details, half) for half in self._halves]

    def gains(self, wanted: np.ndarray) -> np.ndarray:
        """A gain for each band and HS pixel."""
        gains = np.zeros_like(self._details)
        if len(self._columns):
            by_spectrum = self._by_spectrum(wanted)
            gains[: len(by_spectrum)] = by_spectrum
            wanted = wanted - (gains * self._details).sum(axis=0)
        predictions = [(one.gains(wanted) * self._details).sum(axis=0) for one in self._on_halves]
        gains += self._earned(predictions, wanted) * self._all.gains(wanted)
        return mixed(self._axes.T, gains)

    def _by_spectrum(self, wanted: np.ndarray) -> np.ndarray:
        """Ground of one kind has one gain wherever it lies, and the cube may tell kinds apart that
        have one colour in the guide."""
        sums = [products(self._columns, wanted, half) for half in self._halves]
        mixes = [solve(*half, self._damping) for half in zip(self._grams, sums, strict=True)]
        share = self._earned([mixed(mix, self._columns) for mix in mixes], wanted)
        mix = solve(np.mean(self._grams, axis=0), np.mean(sums, axis=0), self._damping) * share
        return mixed(mix.reshape(-1, len(self._context)), self._context)

    def _earned(self, predictions: list[np.ndarray], wanted: np.ndarray) -> float:
        """The share of a fit to keep: that under which a fit on each half predicts the other
        best."""
        right, energy = 0.0, 1e-30
        for predicted, tested in zip(predictions, self._halves[::-1], strict=True):
            right += float((predicted * wanted * tested).sum(dtype=float))
            energy += float((predicted * predicted * tested).sum(dtype=float))
        return min(max(right / energy, 0.0), 1.0)
