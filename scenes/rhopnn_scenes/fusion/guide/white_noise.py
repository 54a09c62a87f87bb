"""Takes the noise out of a PAN whose finest detail is mostly noise, as over dark water."""

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.filters import blur

_BLURS = 0.8, 1.6  # guide pixels: they part two scales of detail
# The energy of the finer scale over that of the coarser, where white noise has 1. Real PANs had
# 0.11 to 0.15.
_NATURAL = 0.3
_MEASURED_SIDE = 1024


def noise_shares(image: np.ndarray, known: np.ndarray) -> list[float]:
    """Of the energy of each scale, or nothing if the image shows no such noise."""
    middle = _middle(image.shape)
    if not (shown := known[middle]).any():
        return []
    finer, coarser = (np.mean(x[shown] ** 2, dtype=float) for x in _scales(image[middle]))
    white = [np.sum(x**2) for x in _scales(np.pad(np.ones((1, 1), np.float32), 10))]
    variance = (finer / white[0] - _NATURAL * coarser / white[1]) / (1 - _NATURAL)
    if variance <= 0 or not coarser:
        return []
    return [*np.minimum(variance * np.divide(white, (finer, coarser)), 1).tolist()]


def damped(image: np.ndarray, shares: list[float]) -> np.ndarray:
    """A Wiener filter. It changes `image` in place."""
    for scale, share in zip(_scales(image) if shares else (), shares, strict=True):
        scale *= share
        image -= scale
    return image


def _middle(shape: tuple[int, ...]) -> Window:
    top, left = (max(size - _MEASURED_SIDE, 0) // 2 for size in shape)
    return slice(top, top + _MEASURED_SIDE), slice(left, left + _MEASURED_SIDE)


def _scales(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    near, far = (blur(image.shape, sigma)(image) for sigma in _BLURS)
    far -= near
    return np.subtract(image, near, out=near), np.negative(far, out=far)
