"""Fills a tile's gaps before anything is filtered, so that they do not spread."""

import numpy as np

from rhopnn_runtime.method.operations import Image, Kernel, Operations

# No measurement is huge. A gap is marked by a number, since a compiler may assume that none is NaN.
HUGE, GAP = 1e30, 2e30
USELESS_SHARE = 0.6  # a pixel that has no more than this share of its data has no weight
_REACH, _DECAY = 6, 0.7  # HS pixels
_TAPS = np.exp(-abs(np.arange(-_REACH, _REACH + 1)) / _DECAY).astype(np.float32)[None, None]
_NEARBY = Kernel((_TAPS, _TAPS))


def as_weights(valid: Image) -> Image:
    return valid.astype(np.float32)


def nearby_mean(operations: Operations, weighted: Image, weights: Image) -> Image:
    """The mean of the nearest pixels that have weight, or 0 far from all of them."""
    return operations.filter(_NEARBY, weighted) / (operations.filter(_NEARBY, weights) + 1e-12)


def filled(operations: Operations, image: Image, valid: Image, level: Image = None) -> Image:
    """Far from all valid pixels, a gap takes `level`, or else 0."""
    if not operations.may_hold(~valid):
        return image
    known = np.where(valid, image if level is None else image - level, 0)
    mean = nearby_mean(operations, known, as_weights(valid))
    return np.where(valid, image, mean if level is None else mean + level)


def presence(share: Image) -> Image:
    """The weight of a pixel that has only this share of its bands, or of the guide under it."""
    weights = np.maximum((share - USELESS_SHARE) / (1 - USELESS_SHARE), 0)
    return weights * weights
