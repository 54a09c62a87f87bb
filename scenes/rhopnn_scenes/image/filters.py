"""The filters that scenes need: blurs, interpolations, and products of them."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from rhopnn_runtime import native
from rhopnn_runtime.image.filters import Banded, Separable, gaussian_taps, mirrored, reflected
from rhopnn_runtime.image.windows import Shape, Window, shape_of, spans, whole

_ROWS_PER_PRODUCT = 24


class AxisFilter(Banded):
    """It keeps its sparse `matrix`."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        super().__init__(rows, matrix.indices, matrix.data, matrix.shape)
        self._blocks: dict[tuple[int, int], tuple[np.ndarray, slice]] = {}
        self._parts: dict[tuple[int, int], tuple[AxisFilter, slice] | None] = {}

    @classmethod
    def from_taps(cls, indexes: np.ndarray, weights: np.ndarray, inputs: int) -> "AxisFilter":
        """From (outputs, taps) arrays. Taps on the same input add up."""
        rows = np.arange(0, indexes.size + 1, indexes.shape[1])
        values = np.broadcast_to(weights, indexes.shape).flatten()
        return cls(sparse.csr_array((values, indexes.flatten(), rows), (len(indexes), inputs)))

    def reach(self, outputs: slice) -> slice:
        """The inputs that some outputs depend on."""
        starts = self.starts[outputs]
        return slice(int(starts.min()), int(starts.max()) + self.weights.shape[1])

    def block(self, outputs: slice) -> tuple[np.ndarray, slice]:
        """A dense matrix for some outputs, and the inputs that it multiplies."""
        key = (outputs.start, outputs.stop)
        if key not in self._blocks:
            columns = self.starts[outputs, None] + np.arange(self.weights.shape[1])
            inputs = self.reach(outputs)
            dense = np.zeros((len(columns), inputs.stop - inputs.start), np.float32)
            np.put_along_axis(dense, columns - inputs.start, self.weights[outputs], axis=1)
            self._blocks[key] = dense, inputs
        return self._blocks[key]

    def apply_transposed(self, image: np.ndarray) -> np.ndarray:
        """Filters along the first axis and returns the transpose, ready for the other axis."""
        result = np.empty((self.outputs, image.shape[1]), np.result_type(image, np.float32))
        for outputs in spans(self.outputs, _ROWS_PER_PRODUCT):
            dense, inputs = self.block(outputs)
            np.matmul(dense, image[inputs], out=result[outputs])
        return result.T

    def within(self, inputs: slice) -> "tuple[AxisFilter, slice] | None":
        """What some inputs alone contribute, and the outputs that they reach, if any."""
        key = (inputs.start, inputs.stop)
        if key not in self._parts:
            matrix = self.matrix[:, inputs]
            reached = np.flatnonzero(np.diff(matrix.indptr))
            outputs = slice(int(reached[0]), int(reached[-1]) + 1) if reached.size else None
            self._parts.setdefault(key, outputs and (AxisFilter(matrix[outputs]), outputs))
        return self._parts[key]


class Filter(Separable[AxisFilter]):
    """A filter whose axes can be multiplied with each other, and cut."""

    def __call__(
        self,
        image: np.ndarray,
        window: Window | None = None,
        times: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """The filtered image, or only a window of it, and multiplied by `times` if given.

        It is written to `out`, a float32 array, if given.
        """
        outputs = window or whole(self.shape)
        shape = shape_of(outputs)
        if image.shape != (self.rows.inputs, self.columns.inputs):
            raise ValueError(f"this filter does not take an image of {image.shape}")
        for other in (times, out):
            if other is not None and other.shape != shape:
                raise ValueError(f"the shapes {shape} and {other.shape} differ")
        if image.dtype == np.float32 and native.is_built():
            axes = self.plans(outputs)
            factor = native.View(None) if times is None else native.floats(times)
            result = np.empty(shape, np.float32) if out is None else out
            native.library().rhopnn_filter(native.floats(image), *axes, factor, native.View(result))
            return result
        if window is None:
            result = self.columns.apply_transposed(self.rows.apply_transposed(image))
        else:
            left, rows = self.rows.block(window[0])
            right, columns = self.columns.block(window[1])
            result = left @ (image[rows, columns] @ right.T)
        result = result if times is None else result * times
        if out is not None:
            out[...] = result
        return result


def gaussian(centres: np.ndarray, sigma: float, inputs: int) -> AxisFilter:
    """Gaussian means around real positions, with the edge sample replicated."""
    taps, weights = gaussian_taps(centres, sigma)
    return AxisFilter.from_taps(taps.clip(0, inputs - 1), weights, inputs)


def blur(shape: tuple[int, ...], sigma: float) -> Filter:
    return Filter(*(_blur_axis(size, sigma) for size in shape))


@lru_cache(32)
def _blur_axis(size: int, sigma: float) -> AxisFilter:
    return gaussian(np.arange(size), sigma, size)


def padding(shape: Shape, margin: int) -> Filter:
    """Copies an image, with a margin of reflected pixels around it."""
    return Filter(
        *(AxisFilter.from_taps(reflected(n, margin)[:, None], np.ones(1), n) for n in shape)
    )


def spline(positions: np.ndarray, inputs: int) -> AxisFilter:
    """The cubic B-spline at real positions. It is never negative, and reaches only two samples."""
    taps = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
    away = abs(taps - positions[:, None])
    weights = ((2 - away) ** 3 - 4 * (1 - away).clip(0) ** 3) / 6
    return AxisFilter.from_taps(taps.clip(0, inputs - 1), weights, inputs)


def lanczos_taps(positions: np.ndarray, lobes: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """The samples and weights that interpolate an endless signal at real positions."""
    taps = np.floor(positions)[:, None].astype(int) + np.arange(1 - lobes, lobes + 1)
    distance = positions[:, None] - taps
    weights = np.sinc(distance) * np.sinc(distance / lobes)
    return taps, weights / weights.sum(axis=1, keepdims=True)


def lanczos(positions: np.ndarray, inputs: int, lobes: int = 8) -> AxisFilter:
    """Interpolates at real positions, with the image mirrored at its edges."""
    taps, weights = lanczos_taps(positions, lobes)
    return AxisFilter.from_taps(mirrored(taps, inputs), weights, inputs)
