"""An ONNX graph that lacks its weights, and the three ways of giving it some.

Protocol buffers merge when they are joined. So weights are added by appending a few fields to the
graph's bytes, and the runtime needs no ONNX library.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.filters import as_matrix
from rhopnn_runtime.method.network import Weights

CUBE, GUIDE, SHARP, ERROR = "cube", "guide", "sharp", "spectral_error"
COMPONENTS, REST, LOWEST, HIDDEN = "components", "rest", "lowest", "hidden"
_TYPES = {"float32": 1, "float16": 10}  # these and the fields' numbers are those of onnx.proto
Shapes = Mapping[str, tuple[int, ...]]


class Weight(NamedTuple):
    """Rows `first` to `last` of one of a bundle's numbers, repeated until they fill `shape`."""

    source: str
    first: int | None
    last: int | None
    shape: tuple[int, ...]
    dtype: str
    # For the matrix of a filter: how `filters.periodic` lays these taps out.
    spread: tuple[int, bool, int, int, int] | None = None

    def made_of(self, numbers: Weights) -> np.ndarray:
        value = numbers[self.source][self.first : self.last]
        if self.spread:
            value = np.array([as_matrix(taps, *self.spread) for taps in value])
        with np.errstate(over="ignore"):
            return np.resize(value, self.shape).astype(self.dtype)


@dataclass(frozen=True)
class Graph:
    body: bytes
    inputs: Shapes  # all float32
    outputs: Shapes
    weights: Mapping[str, Weight]

    def weights_from(self, numbers: Weights) -> Weights:
        return {name: weight.made_of(numbers) for name, weight in self.weights.items()}

    def holding(self, weights: Weights) -> bytes:
        def tensor(name: str, value: np.ndarray) -> bytes:
            kind = _field(2, _TYPES[value.dtype.name]), _field(8, name.encode())
            return _field(
                5, *(_field(1, n) for n in value.shape), *kind, _field(9, value.tobytes())
            )

        return self.body + _field(7, *(tensor(*item) for item in weights.items()))

    def asking(self) -> bytes:
        """It takes its weights as inputs."""

        def declared(name: str, weight: Weight) -> bytes:
            shape = _field(2, *(_field(1, _field(1, size)) for size in weight.shape))
            kind = _field(2, _field(1, _field(1, _TYPES[weight.dtype]), shape))
            return _field(11, _field(1, name.encode()), kind)

        return self.body + _field(7, *(declared(*item) for item in self.weights.items()))

    def blank(self) -> bytes:
        """The same for every bundle. Its weights are distinct and not zero, so that no compiler
        merges or drops any."""
        uniform = np.random.default_rng(0).uniform
        kinds = self.weights.items()
        return self.holding({n: uniform(0.1, 0.9, x.shape).astype(x.dtype) for n, x in kinds})


def _field(number: int, *values: int | bytes) -> bytes:
    """One whole number, or the parts of a text or of a message."""
    if values and isinstance(values[0], int):
        return _varint(number << 3) + _varint(values[0])
    body = b"".join(value for value in values if isinstance(value, bytes))
    return _varint(number << 3 | 2) + _varint(len(body)) + body


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
