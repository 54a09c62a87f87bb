"""Which axis of a bare array holds the bands."""

from collections.abc import Sequence

from rhopnn_runtime.alignment import ratio_from_sizes
from rhopnn_runtime.tiling import Shape


def fitting_band_axes(shape: Sequence[int], pan_shape: Shape) -> list[int]:
    """Of the first and the last axis, those that leave an image which fits the PAN."""
    ratios = {
        axis: ratio_from_sizes((rows, columns), pan_shape)
        for axis, (rows, columns) in ((0, shape[1:]), (2, shape[:2]))
        if rows and columns
    }
    return [axis for axis, ratio in ratios.items() if ratio and ratio >= 1]
