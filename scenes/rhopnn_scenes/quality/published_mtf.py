"""The toolbox's 41 x 41 MTF kernel. It sums to less than 1, so only D_λ uses it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rhopnn_scenes.image.filters import AxisFilter, Filter, lanczos_taps
from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.scene.warping import WarpedSampling
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN

_RADIUS = 20
_OFFSETS = np.arange(-_RADIUS, _RADIUS + 1)


def published_kernel(ratio: float) -> np.ndarray:
    """The inverse DFT of a Gaussian response, under a radial Kaiser window."""
    deviation = _RADIUS / ratio / np.sqrt(-2 * np.log(NOMINAL_MTF_GAIN))
    radius = np.hypot(_OFFSETS[:, None], _OFFSETS)
    response = np.exp(-0.5 * (radius / deviation) ** 2)
    window = np.interp(radius, _OFFSETS, np.kaiser(len(_OFFSETS), 0.5), right=0)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(response))).real * window


class PublishedReduction:
    """The kernel at the HS pixels, with edge replication, as a short sum of separable filters.

    On a warped pair it is the Gaussian that the kernel approximates.
    """

    def __init__(self, sampling: Sampling) -> None:
        kernel = published_kernel(sampling.ratio)
        self.gain = float(kernel.sum())
        if isinstance(sampling, WarpedSampling):
            nominal = replace(sampling, mtf_gain=NOMINAL_MTF_GAIN)
            self._terms: list[Callable[[np.ndarray], np.ndarray]] = [
                lambda image: nominal.reduce(image) * self.gain
            ]
            return
        left, strengths, right = np.linalg.svd(kernel)
        self._terms = [
            Filter(
                _along(sampling.rows, left[:, i] * strengths[i]), _along(sampling.columns, right[i])
            )
            for i in np.flatnonzero(strengths > 1e-4 * strengths[0])
        ]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return np.sum([term(image) for term in self._terms], axis=0)


def _along(axis: Axis, kernel: np.ndarray) -> AxisFilter:
    taps, weights = lanczos_taps(axis.centres())
    indexes = (taps[..., None] + _OFFSETS).clip(0, axis.guide_size - 1).reshape(len(taps), -1)
    return AxisFilter.from_taps(
        indexes, (weights[..., None] * kernel).reshape(len(taps), -1), axis.guide_size
    )
