"""Separable linear filters, held as one banded matrix per axis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.windows import Shape, Window, shape_of, spans, whole

_ROWS_PER_PRODUCT = 24


def mirrored(indexes: np.ndarray, size: int) -> np.ndarray:
    """Folds any index into the image, repeating the edge sample: -1 becomes 0."""
    folded = indexes % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded)


def reflected(size: int, margin: int) -> np.ndarray:
    """The indexes that pad an axis without repeating the edge sample: -1 becomes 1."""
    return np.pad(np.arange(size), margin, mode="reflect")


def gaussian_taps(centres: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples and weights of Gaussian means around real positions."""
    radius = max(int(4 * sigma + 0.5), 1)
    taps = np.floor(centres)[:, None].astype(int) + np.arange(-radius, radius + 2)
    distance = taps - centres[:, None]
    weights = np.exp(-0.5 * (distance / sigma) ** 2) * np.clip(radius + 1 - abs(distance), 0, 1)
    weights /= weights.sum(axis=1, keepdims=True)
    return taps, weights


class Banded:
    """Output i is `weights[i]` times the inputs from `starts[i]` on."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Shape):
        """From a matrix's entries. Those at the same place add up."""
        self.outputs, self.inputs = shape
        first, last = np.full(self.outputs, self.inputs), np.zeros(self.outputs, int)
        np.minimum.at(first, rows, columns)
        np.maximum.at(last, rows, columns)
        width = max(int((last - first).max()) + 1, 1)
        self.starts = np.minimum(first, self.inputs - width).astype(np.int32)
        places = rows * width + (columns - self.starts[rows])
        sums = np.bincount(places, values, self.outputs * width)
        self.weights = sums.reshape(self.outputs, width).astype(np.float32)
        self._blocks: dict[tuple[int, int], tuple[np.ndarray, slice]] = {}
        self._plans: dict[tuple[object, ...], native.Plan] = {}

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

    def plan(self, outputs: slice, vertical: bool) -> native.Plan:
        """Some outputs, made ready for the native code."""
        key = (outputs.start, outputs.stop, vertical, native.library())
        if key not in self._plans:
            if not 0 <= outputs.start < outputs.stop <= self.outputs:
                raise ValueError(f"{outputs} is not among {self.outputs} outputs")
            plan = native.Plan(self.starts[outputs], self.weights[outputs], vertical)
            self._plans.setdefault(key, plan)  # another thread may have been quicker
        return self._plans[key]

    def apply_transposed(self, image: np.ndarray) -> np.ndarray:
        """Filters along the first axis and returns the transpose, ready for the other axis."""
        result = np.empty((self.outputs, image.shape[1]), np.result_type(image, np.float32))
        for outputs in spans(self.outputs, _ROWS_PER_PRODUCT):
            dense, inputs = self.block(outputs)
            np.matmul(dense, image[inputs], out=result[outputs])
        return result.T


@lru_cache(256)
def periodic(
    taps: bytes, phases: int, stride: int, mirrors: bool, size: int, start: int, stop: int
) -> Banded:
    """A filter that repeats itself: for each `stride` inputs from `start` to `stop`, each phase
    makes one output. `taps` is float32 (phases, taps), centred on those inputs. Beyond the `size`
    inputs, they are mirrored, or else the last one is repeated."""
    kernels = np.frombuffer(taps, np.float32).reshape(phases, -1)
    phase, tap = np.nonzero(kernels)
    periods = np.arange((stop - start) // stride)[:, None]
    inputs = start + periods * stride + tap - (kernels.shape[1] - stride) // 2
    inputs = mirrored(inputs, size) if mirrors else inputs.clip(0, size - 1)
    values, outputs = np.tile(kernels[phase, tap], len(periods)), periods * phases + phase
    return Banded(outputs.ravel(), inputs.ravel(), values, (len(periods) * phases, size))


Axis = TypeVar("Axis", bound=Banded)


@dataclass(frozen=True)
class Separable(Generic[Axis]):
    rows: Axis
    columns: Axis

    def __iter__(self) -> Iterator[Axis]:
        return iter((self.rows, self.columns))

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

    @property
    def shape(self) -> Shape:
        """That of the output."""
        return self.rows.outputs, self.columns.outputs

    def plans(self, window: Window) -> tuple[native.Plan, native.Plan]:
        return self.rows.plan(window[0], True), self.columns.plan(window[1], False)
