"""Separable linear filters, held as one banded matrix per axis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.windows import Shape, Window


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
        self._plans: dict[tuple[object, ...], native.Plan] = {}

    def plan(self, outputs: slice, vertical: bool) -> native.Plan:
        """Some outputs, made ready for the native code."""
        key = (outputs.start, outputs.stop, vertical, native.library())
        if key not in self._plans:
            if not 0 <= outputs.start < outputs.stop <= self.outputs:
                raise ValueError(f"{outputs} is not among {self.outputs} outputs")
            plan = native.Plan(self.starts[outputs], self.weights[outputs], vertical)
            self._plans.setdefault(key, plan)  # another thread may have been quicker
        return self._plans[key]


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


def as_matrix(taps: np.ndarray, stride: int, mirrors: bool, *span: int) -> np.ndarray:
    """The whole matrix of a `periodic` filter."""
    banded = periodic(taps.astype(np.float32).tobytes(), len(taps), stride, mirrors, *span)
    matrix = np.zeros((banded.outputs, banded.inputs), np.float32)
    places = banded.starts[:, None] + np.arange(banded.weights.shape[1])
    np.put_along_axis(matrix, places, banded.weights, 1)
    return matrix


Axis = TypeVar("Axis", bound=Banded)


@dataclass(frozen=True)
class Separable(Generic[Axis]):
    rows: Axis
    columns: Axis

    def __iter__(self) -> Iterator[Axis]:
        return iter((self.rows, self.columns))

    @property
    def shape(self) -> Shape:
        """That of the output."""
        return self.rows.outputs, self.columns.outputs

    def plans(self, window: Window) -> tuple[native.Plan, native.Plan]:
        return self.rows.plan(window[0], True), self.columns.plan(window[1], False)
