"""Statistics of an image's valid pixels."""

from collections.abc import Sequence

import numpy as np

from rhopnn_runtime.image.windows import spans
from rhopnn_scenes.image.filters import blur

_STRIP_PIXELS = 1 << 15  # the float64 copies then stay in the cache


def standardise(
    values: np.ndarray, valid: np.ndarray, shown: np.ndarray | None = None
) -> tuple[np.ndarray, float, float]:
    """Returns the image scaled to a mean of 0 and a standard deviation of 1, and then its former
    mean and deviation. Invalid pixels become 0. A constant image has the deviation 0.

    With `shown`, only the statistics come from `valid`, and the image has all pixels of `shown`.
    """
    if shown is not None and not np.array_equal(shown, valid):
        _, mean, deviation = standardise(values, valid)
        scaled = np.subtract(np.where(shown, values, mean), mean, dtype=float) / (
            deviation or np.inf
        )
        return scaled.astype(np.float32), mean, deviation
    strips = list(spans(len(values), -(-_STRIP_PIXELS // values.shape[1])))
    image, count = np.zeros(values.shape, np.float32), int(np.count_nonzero(valid))
    if not count:
        return image, 0.0, 0.0
    anchor = float(values.flat[np.argmax(valid)])
    if values.dtype.kind in "iu" and values.itemsize <= 2:
        return _standardise_counts(values, valid, image, anchor, count)

    def centred(rows: slice, level: float) -> np.ndarray:
        strip = np.subtract(values[rows], level, dtype=np.float64)
        np.copyto(strip, 0, where=~valid[rows])
        return strip

    total = squares = 0.0
    for rows in strips:
        sample = centred(rows, anchor).ravel()
        total, squares = total + sample.sum(), squares + sample @ sample
    mean, deviation = anchor + total / count, max(squares / count - (total / count) ** 2, 0) ** 0.5
    if deviation:
        for rows in strips:
            np.multiply(centred(rows, mean), 1 / deviation, out=image[rows], casting="same_kind")
    return image, float(mean), float(deviation)


def _standardise_counts(
    values: np.ndarray, valid: np.ndarray, image: np.ndarray, anchor: float, count: int
) -> tuple[np.ndarray, float, float]:
    """float32 holds 16-bit counts exactly, and takes half the time."""
    np.subtract(values, np.float32(anchor), out=image)
    image *= valid
    offset = np.float32(image.sum(axis=1).sum(dtype=float) / count)
    image -= offset
    image *= valid
    deviation = float(np.einsum("ij,ij->i", image, image).sum(dtype=float) / count) ** 0.5
    image *= np.float32(1 / (deviation or 1))
    return image, anchor + float(offset), deviation


def equalising_weights(details: Sequence[np.ndarray], usable: np.ndarray) -> np.ndarray:
    """Weights that keep places with unusually strong detail from ruling a fit.

    Each item of `details` is a stack of high-pass images from one sensor.
    """
    smooth, total = blur(usable.shape, 1.5), np.ones(usable.shape, np.float32)
    for stack in details:
        energy = smooth(np.einsum("kij,kij->ij", stack, stack).astype(np.float32) * usable)
        total += energy / (np.median(energy[usable]) + 1e-3 * energy[usable].mean() + 1e-30)
    return usable / total
