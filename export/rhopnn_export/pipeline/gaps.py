"""Fills a tile's gaps before anything is filtered, so that they do not spread."""

import numpy as np

from rhopnn_export.pipeline.filtering import Convolution, Pass
from rhopnn_export.pipeline.tracing import Tensor

_HUGE = 1e30  # no measurement is this large
_REACH, _DECAY = 6, 0.7  # HS pixels
_KERNEL = np.exp(-abs(np.arange(-_REACH, _REACH + 1)) / _DECAY)
_NEARBY = Convolution([Pass(_KERNEL[None, None])] * 2)


def validity(image: Tensor, name: str, nodata: float | None) -> Tensor:
    """False at NaN, at infinities, and at the nodata value, which is a weight."""
    value = image.trace.by_channel(name, 2 * _HUGE if nodata is None else nodata)
    return (abs(image) < _HUGE) & image.apply("Equal", value).apply("Not")


def nearby_mean(image: Tensor, weights: Tensor) -> Tensor:
    """The mean of the nearest pixels that have weight, or 0 far from all of them."""
    return _NEARBY(image * weights) / (_NEARBY(weights) + 1e-12)


def filled(image: Tensor, valid: Tensor) -> Tensor:
    return valid.where(image, nearby_mean(valid.where(image, 0), valid.cast()))
