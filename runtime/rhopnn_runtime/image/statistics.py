"""Statistics of an image's valid pixels."""

import numpy as np

from rhopnn_runtime.image.windows import spans

_STRIP = 256


def standardise(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Returns the image scaled to a mean of 0 and a standard deviation of 1, and then its former
    mean and deviation. Invalid pixels become 0. A constant image has the deviation 0.
    """
    strips = list(spans(len(values), _STRIP))  # keeps the float64 copies small
    image, count = np.zeros(values.shape, np.float32), np.count_nonzero(valid)
    if not count:
        return image, 0.0, 0.0
    anchor = float(values.flat[np.argmax(valid)])
    total = squares = 0.0
    for rows in strips:
        sample = values[rows][valid[rows]].astype(np.float64) - anchor
        total, squares = total + sample.sum(), squares + sample @ sample
    mean, deviation = anchor + total / count, max(squares / count - (total / count) ** 2, 0) ** 0.5
    if deviation:
        for rows in strips:
            centred = np.where(valid[rows], values[rows].astype(np.float64) - mean, 0)
            image[rows] = centred / deviation
    return image, float(mean), float(deviation)
