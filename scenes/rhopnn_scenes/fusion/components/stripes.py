"""Finds the stripes that a push-broom sensor's detectors leave along a band's columns or rows."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.fusion.components.noise import DETAIL_REACH
from rhopnn_scenes.image.filters import AxisFilter, Filter, blur, padding
from rhopnn_scenes.scene.sample import Sample

_SHORTEST_LINE = 16  # clear pixels
_ACROSS = 6.0  # lines: what varies more slowly than this is no stripe
_STRIPED = 5.0  # how much more the means of lines must vary than they would by chance


class Stripes(NamedTuple):
    axis: int  # 0 if they run down the columns, and 1 if along the rows
    share: float  # of the variance of those lines' means


def find_stripes(
    samples: Sequence[Sample], rows: np.ndarray, gram: np.ndarray
) -> dict[int, Stripes]:
    """By index into the cube. `gram` is the covariance of the detail in these `rows` of the
    samples.

    What the other bands cannot predict of a band is its own error. Without stripes, that error
    averages out along a line. A road or a field's edge shows in all bands, and so is no stripe.
    """
    sizes = np.sqrt(np.diag(gram))
    precision = np.linalg.inv(gram / np.outer(sizes, sizes) + 1e-6 * np.eye(len(gram)))
    along_lines, in_pixels = np.zeros((2, 2, len(rows)))
    for sample in samples:
        details = np.array([sample.detail(sample.images[row], DETAIL_REACH) for row in rows])
        unmixing = (precision * sample.deviations[rows] / sizes).astype(np.float32)
        errors = np.tensordot(unmixing, details * sample.weights, 1)
        for axis in (0, 1):
            long = sample.weights.sum(axis) >= _SHORTEST_LINE
            along_lines[axis] += np.square(errors.sum(axis + 1)[:, long]).sum(axis=1)
            in_pixels[axis] += np.square(errors).sum(axis + 1)[:, long].sum(axis=1)
    excess = along_lines / (in_pixels + 1e-30)
    return {
        samples[0].indexes[row]: Stripes(int(both.argmax()), float(1 - 1 / both.max()))
        for row, both in zip(rows, excess.T, strict=True)
        if both.max() > _STRIPED * max(both.min(), 1)
    }


@lru_cache(4)
def line_filters(shape: Shape, axis: int) -> tuple[Filter, Filter]:
    """One takes the mean of each line. The other spreads the means back along their lines, without
    what varies slowly from line to line, which is ground."""
    length, lines = shape[axis], shape[1 - axis]
    same, smooth = padding((lines, lines), 0).rows, blur((lines, lines), _ACROSS).rows
    mean = AxisFilter.from_taps(np.arange(length)[None], np.array(1 / length), length)
    spread = AxisFilter.from_taps(np.zeros((length, 1), int), np.ones(1), 1)
    pairs = (mean, same), (spread, AxisFilter(same.matrix - smooth.matrix))
    along, back = (Filter(*pair[:: -1 if axis else 1]) for pair in pairs)
    return along, back
