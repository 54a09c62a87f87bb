"""Finds the regular pattern in a resampled cube's scatter.

A swath and a map are two lattices, so the place of a map pixel between the swath's pixels repeats
in waves, as in a moiré. A few waves describe most of it, and they are known even where the guide
is flat or shows only one edge. Terrain and the platform's motion bend the waves, so their size and
phase are fitted in a window.
"""

import numpy as np
import scipy

from rhopnn_runtime.image.windows import Shape, Window, tiles
from rhopnn_scenes.image.filters import AxisFilter, Filter, spline
from rhopnn_scenes.registration.scatter_model import LARGEST, UNKNOWNS

_REACH = 14.0  # HS pixels: the window in which a wave has one size and phase
_SEARCHED, _SPECTRUM = 96, 256  # the sides of the area that is searched, and of its spectrum
_CHANCE = 9.3  # the median strength of a frequency that holds no wave: chi-squared, of 10 degrees
_PRIOR = 0.3  # a wave's expected variance, as a share of the largest that scatter has


class Waves:
    """`slopes` and `misfit` are whitened equations, for all pixels of an image of this shape.
    `pattern` holds the (pixels, unknowns) that were found so far."""

    def __init__(self, shape: Shape, slopes: np.ndarray, misfit: np.ndarray) -> None:
        self._shape, self._slopes, self._left = shape, slopes, misfit
        self.pattern = np.zeros((len(misfit), UNKNOWNS), np.float32)
        nodes = [_REACH * np.arange(-1, (size - 1) // _REACH + 3) for size in shape]
        sides = list(zip(nodes, shape, strict=True))
        self._collect = Filter(*(_window(at, size) for at, size in sides))
        self._spread = Filter(*(spline(np.arange(n) / _REACH + 1, len(at)) for at, n in sides))
        images = self._images(slopes)  # (unknowns, directions, rows, columns)
        self._information = np.empty((*self._collect.shape, UNKNOWNS, UNKNOWNS))
        for a, b in zip(*np.triu_indices(UNKNOWNS), strict=True):
            total = self._collect((images[a] * images[b]).sum(axis=0))
            self._information[..., a, b] = self._information[..., b, a] = total
        self._searched = _most_telling(np.square(images).sum(axis=(0, 1)))
        inside = images[(..., *self._searched)].reshape(UNKNOWNS, -1).astype(float)
        damped = inside @ inside.T + 1e-6 * np.eye(UNKNOWNS)
        self._whitening = np.linalg.inv(np.linalg.cholesky(damped)).astype(np.float32)

    def _images(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values.T).reshape(*values.shape[:0:-1], *self._shape)

    def _scores(self) -> np.ndarray:
        return self._images(np.einsum("pdu,pd->pu", self._slopes, self._left))

    def strongest(self) -> tuple[np.ndarray, float]:
        """The frequency, in cycles a pixel, of the wave that would explain most, and its
        strength."""
        scores = np.tensordot(self._whitening, self._scores()[(..., *self._searched)], 1)
        spectra = scipy.fft.rfft2(scores, (_SPECTRUM, _SPECTRUM))
        power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
        row, column = np.unravel_index(power.argmax(), power.shape)
        frequency = np.array([np.fft.fftfreq(_SPECTRUM)[row], column / _SPECTRUM])
        return frequency, float(power.max() / (np.median(power[::3, ::3]) + 1e-30) * _CHANCE)

    def add(self, frequency: np.ndarray) -> None:
        """Fits a wave of this frequency, and takes it out of the misfit."""
        down, across = (
            np.exp(2j * np.pi * f * np.arange(n))
            for f, n in zip(frequency, self._shape, strict=True)
        )
        wave, scores = (
            np.outer(down.astype(np.complex64), across.astype(np.complex64)),
            self._scores(),
        )
        # A slow wave hardly differs from a constant in the window, which holds twice the energy.
        energy = (
            1
            + np.exp(
                -2 * (2 * np.pi * min(_REACH, min(self._shape) / 3) * np.hypot(*frequency)) ** 2
            )
        ) / 2
        normal = energy * self._information + np.diag(1 / (_PRIOR * LARGEST))
        found = np.zeros_like(scores)
        for phase in (wave.real, wave.imag):
            totals = np.stack([self._collect(score * phase) for score in scores], axis=-1)
            sizes = np.linalg.solve(normal, totals[..., None])[..., 0].astype(np.float32)
            for unknown, image in enumerate(found):
                image += self._spread(sizes[..., unknown], times=phase)
        change = found.reshape(UNKNOWNS, -1).T
        self.pattern += change
        self._left = self._left - np.einsum("pdu,pu->pd", self._slopes, change)


def _window(centres: np.ndarray, size: int) -> AxisFilter:
    """Sums under a bell of height 1."""
    bell = np.exp(-0.5 * ((np.arange(size) - centres.clip(0, size - 1)[:, None]) / _REACH) ** 2)
    return AxisFilter(scipy.sparse.csr_array(bell * (bell > 0.01)))


def _most_telling(information: np.ndarray) -> Window:
    """The area that says most about scatter."""
    candidates = tiles(information.shape, _SEARCHED)
    return max(candidates, key=lambda window: information[window].sum())
