"""Separable linear filters, held as one banded matrix per axis."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rhopnn_runtime import native
from rhopnn_runtime.image.windows import Window, shape_of, spans, whole

_ROWS_PER_PRODUCT = 24


def mirrored(indexes: np.ndarray, size: int) -> np.ndarray:
    """Folds any index into the image, repeating the edge sample: -1 becomes 0."""
    folded = indexes % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded)


def reflected(size: int, margin: int) -> np.ndarray:
    """The indexes that pad an axis without repeating the edge sample: -1 becomes 1."""
    return np.pad(np.arange(size), margin, mode="reflect")


class AxisFilter:
    """Output i is `weights[i]` times the inputs from `starts[i]` on."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        self.outputs, self.inputs = matrix.shape
        first, last = matrix.indices[matrix.indptr[:-1]], matrix.indices[matrix.indptr[1:] - 1]
        width = int((last - first).max()) + 1
        self.starts = np.minimum(first, self.inputs - width).astype(np.int32)
        self.weights = np.zeros((self.outputs, width), np.float32)
        rows = np.repeat(np.arange(self.outputs), np.diff(matrix.indptr))
        self.weights[rows, matrix.indices - self.starts[rows]] = matrix.data
        self._blocks: dict[tuple[int, int], tuple[np.ndarray, slice]] = {}
        self._native: dict[tuple[int, int], native.Axis] = {}

    @classmethod
    def from_taps(cls, indexes: np.ndarray, weights: np.ndarray, inputs: int) -> "AxisFilter":
        """From (outputs, taps) arrays. Taps on the same input add up."""
        rows = np.arange(0, indexes.size + 1, indexes.shape[1])
        values = np.broadcast_to(weights, indexes.shape).flatten()
        return cls(sparse.csr_array((values, indexes.flatten(), rows), (len(indexes), inputs)))

    def block(self, outputs: slice) -> tuple[np.ndarray, slice]:
        """A dense matrix for some outputs, and the inputs that it multiplies."""
        key = (outputs.start, outputs.stop)
        if key not in self._blocks:
            columns = self.starts[outputs, None] + np.arange(self.weights.shape[1])
            inputs = slice(int(columns.min()), int(columns.max()) + 1)
            dense = np.zeros((len(columns), inputs.stop - inputs.start), np.float32)
            np.put_along_axis(dense, columns - inputs.start, self.weights[outputs], axis=1)
            self._blocks[key] = dense, inputs
        return self._blocks[key]

    def for_native(self, outputs: slice) -> native.Axis:
        key = (outputs.start, outputs.stop)
        if key not in self._native:
            if not 0 <= outputs.start < outputs.stop <= self.outputs:
                raise ValueError(f"{outputs} is not among {self.outputs} outputs")
            self._native[key] = native.Axis(self.starts[outputs], self.weights[outputs])
        return self._native[key]

    def apply_transposed(self, image: np.ndarray) -> np.ndarray:
        """Filters along the first axis and returns the transpose, ready for the other axis."""
        result = np.empty((self.outputs, image.shape[1]), np.result_type(image, np.float32))
        for outputs in spans(self.outputs, _ROWS_PER_PRODUCT):
            dense, inputs = self.block(outputs)
            np.matmul(dense, image[inputs], out=result[outputs])
        return result.T


class Filter(NamedTuple):
    rows: AxisFilter
    columns: AxisFilter

    def __call__(
        self, image: np.ndarray, window: Window | None = None, times: np.ndarray | None = None
    ) -> np.ndarray:
        """The filtered image, or only a window of it, and multiplied by `times` if given."""
        outputs = window or whole((self.rows.outputs, self.columns.outputs))
        shape = shape_of(outputs)
        if image.shape != (self.rows.inputs, self.columns.inputs):
            raise ValueError(f"this filter does not take an image of {image.shape}")
        if times is not None and times.shape != shape:
            raise ValueError(f"the shapes {shape} and {times.shape} differ")
        if image.dtype == np.float32 and native.is_built():
            axes = self.rows.for_native(outputs[0]), self.columns.for_native(outputs[1])
            factor = native.View(None) if times is None else native.floats(times)
            result = np.empty(shape, np.float32)
            native.library().rhopnn_filter(native.floats(image), *axes, factor, native.View(result))
            return result
        if window is None:
            result = self.columns.apply_transposed(self.rows.apply_transposed(image))
        else:
            left, rows = self.rows.block(window[0])
            right, columns = self.columns.block(window[1])
            result = left @ (image[rows, columns] @ right.T)
        return result if times is None else result * times


def gaussian(centres: np.ndarray, sigma: float, inputs: int) -> AxisFilter:
    """Gaussian means around real positions, with the edge sample replicated."""
    radius = max(int(4 * sigma + 0.5), 1)
    taps = np.floor(centres)[:, None].astype(int) + np.arange(-radius, radius + 2)
    distance = taps - centres[:, None]
    weights = np.exp(-0.5 * (distance / sigma) ** 2) * np.clip(radius + 1 - abs(distance), 0, 1)
    weights /= weights.sum(axis=1, keepdims=True)
    return AxisFilter.from_taps(taps.clip(0, inputs - 1), weights, inputs)


def blur(shape: tuple[int, ...], sigma: float) -> Filter:
    return Filter(*(gaussian(np.arange(size), sigma, size) for size in shape))


def lanczos_taps(positions: np.ndarray, lobes: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """The samples and weights that interpolate an endless signal at real positions."""
    taps = np.floor(positions)[:, None].astype(int) + np.arange(1 - lobes, lobes + 1)
    distance = positions[:, None] - taps
    weights = np.sinc(distance) * np.sinc(distance / lobes)
    return taps, weights / weights.sum(axis=1, keepdims=True)
