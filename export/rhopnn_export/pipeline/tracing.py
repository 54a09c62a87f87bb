"""Images whose operators write ONNX nodes, so that the runtime's own code can be traced."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import NodeProto, helper

from rhopnn_runtime.image.windows import Window

Dimensions = tuple[int, ...]


class Trace:
    """`weights` may differ from bundle to bundle. The nodes and `constants` must not."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.weights: dict[str, np.ndarray] = {}
        self.constants: dict[str, np.ndarray] = {}
        self._constant_names: dict[tuple[object, ...], str] = {}

    def node(
        self, operator: str, inputs: Sequence["Tensor"], dims: Sequence[int], **attributes: Any
    ) -> "Tensor":
        name, given = f"{operator.lower()}{len(self.nodes)}", [one.name for one in inputs]
        self.nodes.append(helper.make_node(operator, given, [name], name, **attributes))
        return Tensor(self, name, tuple(dims))

    def weight(self, name: str, value: ArrayLike, dtype: str = "float32") -> "Tensor":
        self.weights[name] = np.ascontiguousarray(value, dtype)
        return Tensor(self, name, self.weights[name].shape)

    def by_channel(self, name: str, values: ArrayLike) -> "Tensor":
        return self.weight(name, np.reshape(values, (1, -1, 1, 1)))

    def constant(self, value: ArrayLike, dtype: str = "float32") -> "Tensor":
        array = np.array(value, dtype)
        key = dtype, array.shape, array.tobytes()
        name = self._constant_names.setdefault(key, f"constant{len(self.constants)}")
        self.constants[name] = array
        return Tensor(self, name, array.shape)

    def integers(self, values: ArrayLike) -> "Tensor":
        return self.constant(values, "int64")


class Tensor:
    """A stack of images, (1, channels, rows, columns). The method's code is written for one image,
    and runs here on all channels at once."""

    # The method uses a shape only to make blurs, whose kernels are read from their middle.
    shape = (64, 64)

    def __init__(self, trace: Trace, name: str, dims: Dimensions) -> None:
        self.trace, self.name, self.dims = trace, name, dims

    @property
    def channels(self) -> int:
        return self.dims[1]

    def apply(self, operator: str, *others: "Tensor | float", **attributes: Any) -> "Tensor":
        """An operator that works pixel by pixel."""
        inputs = [self, *(x if isinstance(x, Tensor) else self.trace.constant(x) for x in others)]
        dims = np.broadcast_shapes(*(one.dims for one in inputs))
        return self.trace.node(operator, inputs, dims, **attributes)

    def cast(self, dtype: str = "float32") -> "Tensor":
        return self.apply("Cast", to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def __add__(self, other: "Tensor | float") -> "Tensor":
        return self.apply("Add", other)

    def __sub__(self, other: "Tensor | float") -> "Tensor":
        return self.apply("Sub", other)

    def __rsub__(self, other: float) -> "Tensor":
        return self.trace.constant(other) - self

    def __mul__(self, other: "Tensor | float") -> "Tensor":
        return self.apply("Mul", other)

    def __truediv__(self, other: "Tensor | float") -> "Tensor":
        return self.apply("Div", other)

    def __gt__(self, other: "Tensor | float") -> "Tensor":
        return self.apply("Greater", other)

    def __lt__(self, other: "Tensor | float") -> "Tensor":
        return self.apply("Less", other)

    def __and__(self, other: "Tensor") -> "Tensor":
        return self.apply("And", other)

    def __abs__(self) -> "Tensor":
        return self.apply("Abs")

    __radd__, __rmul__ = __add__, __mul__

    def where(self, chosen: "Tensor | float", otherwise: "Tensor | float") -> "Tensor":
        return self.apply("Where", chosen, otherwise)

    def __getitem__(self, window: Window) -> "Tensor":
        return self.cut(2, window[0]).cut(3, window[1])

    def __setitem__(self, window: Window, value: "Tensor") -> None:
        """A graph has only one window, which is the whole tile."""
        assert value.dims == self.dims == self[window].dims
        self.name = value.name

    def cut(self, axis: int, span: slice) -> "Tensor":
        start, stop, _ = span.indices(self.dims[axis])
        if stop - start == self.dims[axis]:
            return self
        bounds = (self.trace.integers([value]) for value in (start, stop, axis))
        return self.trace.node("Slice", [self, *bounds], self.resized(axis, stop - start))

    def channel(self, number: int) -> "Tensor":
        return self.cut(1, slice(number, number + 1))

    def take(self, axis: int, indexes: Sequence[int] | np.ndarray) -> "Tensor":
        if np.array_equal(indexes, np.arange(self.dims[axis])):
            return self
        inputs = [self, self.trace.integers(indexes)]
        return self.trace.node("Gather", inputs, self.resized(axis, len(indexes)), axis=axis)

    def pad(self, axis: int, before: int, after: int, mode: str) -> "Tensor":
        if not (before or after):
            return self
        pads = np.zeros((2, 4), int)
        pads[:, axis] = before, after
        dims = self.resized(axis, before + self.dims[axis] + after)
        return self.trace.node("Pad", [self, self.trace.integers(pads.ravel())], dims, mode=mode)

    def reshape(self, *dims: int) -> "Tensor":
        return self.trace.node("Reshape", [self, self.trace.integers(dims)], dims)

    def transpose(self, *order: int) -> "Tensor":
        return self.trace.node("Transpose", [self], [self.dims[n] for n in order], perm=order)

    def mean(self, *axes: int) -> "Tensor":
        dims = [1 if axis in axes else size for axis, size in enumerate(self.dims)]
        return self.trace.node("ReduceMean", [self], dims, axes=axes)

    def convolve(
        self, kernel: "Tensor", *bias: "Tensor", strides: Sequence[int] = (1, 1)
    ) -> "Tensor":
        """Unpadded. A kernel that takes fewer channels than there are works on them in groups."""
        sides = zip(self.dims[2:], kernel.dims[2:], strides, strict=True)
        return self.trace.node(
            "Conv",
            [self, kernel, *bias],
            (1, kernel.dims[0], *((size - taps) // step + 1 for size, taps, step in sides)),
            group=self.channels // kernel.dims[1],
            kernel_shape=kernel.dims[2:],
            strides=strides,
        )

    def mixed(self, name: str, matrix: np.ndarray) -> "Tensor":
        """Each row of the matrix makes one channel."""
        return self.convolve(self.trace.weight(name, matrix[:, :, None, None]))

    def resized(self, axis: int, size: int) -> Dimensions:
        return (*self.dims[:axis], size, *self.dims[axis + 1 :])


def stacked(tensors: Sequence[Tensor]) -> Tensor:
    first, channels = tensors[0], sum(one.channels for one in tensors)
    if len(tensors) == 1:
        return first
    return first.trace.node("Concat", tensors, first.resized(1, channels), axis=1)
