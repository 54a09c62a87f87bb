"""Continues an image smoothly into its gaps, so that no filter meets an edge there."""

from collections.abc import Callable

import numpy as np
import scipy  # its submodules load on first use, which most runs never reach


def fill_gaps(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each gap takes the mean of the valid pixels near it, found on a pyramid of halved copies."""
    if valid.all() or not valid.any():
        return image
    height, width = image.shape
    weights = np.pad(valid.astype(np.float32), ((0, height % 2), (0, width % 2)))
    values = np.pad(np.where(valid, image, np.float32(0)), ((0, height % 2), (0, width % 2)))
    near_values, near_weights = (scipy.ndimage.uniform_filter(x, 3) for x in (values, weights))
    halved_values, halved_weights = (
        x[::2, ::2] + x[1::2, ::2] + x[::2, 1::2] + x[1::2, 1::2] for x in (values, weights)
    )
    coarse = fill_gaps(halved_values / np.maximum(halved_weights, 1), halved_weights > 0)
    far = scipy.ndimage.uniform_filter(coarse.repeat(2, axis=0).repeat(2, axis=1), 3)
    filled = (near_values + 0.01 * far) / (near_weights + 0.01)
    return np.where(valid, image, filled[:height, :width])


def mean_of_valid(
    average: Callable[[np.ndarray], np.ndarray], values: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """Applies an averaging filter to the valid pixels. The result is NaN where those hold under
    90% of its weight."""
    coverage = average(valid.astype(np.float32))
    means = average(np.where(valid, values, 0).astype(float)) / np.maximum(coverage, 1e-6)
    return np.where(coverage > 0.9, means, np.nan)
