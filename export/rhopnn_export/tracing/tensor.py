"""Images whose NumPy operators write ONNX nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike
from onnx import NodeProto, TensorProto, helper, numpy_helper

from rhopnn_export.graph import IR_VERSION, OPSET
from rhopnn_runtime.files.graph import Graph, Shapes, Weight

_OPERATORS = {
    "add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow",
    "absolute": "Abs", "maximum": "Max", "sqrt": "Sqrt", "tanh": "Tanh", "less": "Less",
    "greater": "Greater", "equal": "Equal", "invert": "Not", "bitwise_and": "And",
}  # fmt: skip


class Trace:
    """`weights` may differ from bundle to bundle. The nodes and the constants must not."""

    def __init__(self) -> None:
        self._nodes: list[NodeProto] = []
        self._inputs: dict[str, tuple[int, ...]] = {}
        self._weights: dict[str, Weight] = {}
        self._constants: dict[str, np.ndarray] = {}
        self._constant_names: dict[tuple[object, ...], str] = {}

    def input(self, name: str, *dims: int) -> "Tensor":
        self._inputs[name] = dims
        return Tensor(self, name, dims)

    def node(
        self, operator: str, inputs: Sequence["Tensor"], dims: Sequence[int], **attributes: Any
    ) -> "Tensor":
        name, given = f"{operator.lower()}{len(self._nodes)}", [one.name for one in inputs]
        if all(one in self._weights or one in self._constants for one in given):
            raise ValueError(
                f"TensorRT would fold {operator} of {given} into one, and fail to refit it"
            )
        self._nodes.append(helper.make_node(operator, given, [name], name, **attributes))
        return Tensor(self, name, tuple(dims))

    def weight(self, weight: Weight) -> "Tensor":
        name = weight.source + (f".from{weight.first}" if weight.first else "")
        while self._weights.setdefault(name, weight) != weight:
            name += "_"
        return Tensor(self, name, weight.shape)

    def constant(self, value: ArrayLike, dtype: str = "float32") -> "Tensor":
        array = np.array(value, dtype)
        key = dtype, array.shape, array.tobytes()
        name = self._constant_names.setdefault(key, f"constant{len(self._constants)}")
        self._constants[name] = array
        return Tensor(self, name, array.shape)

    def integers(self, values: ArrayLike) -> "Tensor":
        return self.constant(values, "int64")

    def graph(self, outputs: Mapping[str, "Tensor"], about: str = "") -> Graph:
        """Of only the nodes that the outputs need."""
        names = {x.name: n for n, x in outputs.items()}
        needed = {x.name for x in outputs.values()}
        nodes = []
        for node in self._nodes[::-1]:
            if node.name in needed:
                needed.update(node.input)
                nodes.append(node)
                for listed in (node.input, node.output):
                    listed[:] = [names.get(name, name) for name in listed]

        def declared(shapes: Shapes) -> list[Any]:
            return [
                helper.make_tensor_value_info(n, TensorProto.FLOAT, x) for n, x in shapes.items()
            ]

        shapes = {name: tensor.dims for name, tensor in outputs.items()}
        constants = [
            numpy_helper.from_array(x, n) for n, x in self._constants.items() if n in needed
        ]
        model = helper.make_model(
            helper.make_graph(
                nodes[::-1], "rhopnn", declared(self._inputs), declared(shapes), constants
            ),
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
            producer_name="rhopnn",
            doc_string=about,
        )
        weights = {name: weight for name, weight in self._weights.items() if name in needed}
        return Graph(model.SerializeToString(), self._inputs, shapes, weights)


class Tensor(NDArrayOperatorsMixin):
    """It acts as an array of (channels, rows, columns). In the graph, its `dims` start with a 1."""

    def __init__(self, trace: Trace, name: str, dims: Sequence[int]) -> None:
        self.trace, self.name, self.dims = trace, name, tuple(dims)
        self.shape = self.dims[1:]

    def __len__(self) -> int:
        return self.dims[1]

    def apply(self, operator: str, *inputs: "Tensor | float", **attributes: Any) -> "Tensor":
        """An operator that works pixel by pixel."""
        given = [
            x if isinstance(x, Tensor) else self.trace.constant(float(x)) for x in inputs or [self]
        ]
        return self.trace.node(
            operator, given, np.broadcast_shapes(*(x.dims for x in given)), **attributes
        )

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any) -> "Tensor":
        return self.apply(_OPERATORS[function.__name__], *inputs)

    def __array_function__(self, function: Any, _: Any, given: Any, named: Any) -> "Tensor":
        if function is np.sum:  # always over the channels
            return self.trace.node(
                "ReduceSum", [self, self.trace.integers([1])], self.resized(1, 1)
            )
        if function is not np.concatenate:
            return self.apply({np.where: "Where", np.clip: "Clip"}[function], *given)
        (parts,), axis = given, named.get("axis", 0) + 1
        dims = self.resized(axis, sum(part.dims[axis] for part in parts))
        return self.trace.node("Concat", parts, dims, axis=axis) if len(parts) > 1 else self

    def astype(self, dtype: Any) -> "Tensor":
        return self.apply("Cast", to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def __getitem__(self, at: slice | list[int] | tuple[slice, ...]) -> "Tensor":
        if isinstance(at, list):
            return self.take(1, at)
        spans = [
            x.indices(n)[:2]
            for x, n in zip(at if isinstance(at, tuple) else [at], self.shape, strict=False)
        ]
        dims = 1, *(stop - start for start, stop in spans), *self.shape[len(spans) :]
        if dims == self.dims:
            return self
        bounds = map(self.trace.integers, (*np.transpose(spans), range(1, len(spans) + 1)))
        return self.trace.node("Slice", [self, *bounds], dims)

    def cut(self, axis: int, span: slice) -> "Tensor":
        return self[(*[slice(None)] * (axis - 1), span)]

    def take(self, axis: int, indexes: Sequence[int] | np.ndarray) -> "Tensor":
        if np.array_equal(indexes, np.arange(indexes[0], indexes[-1] + 1)):
            return self.cut(axis, slice(indexes[0], indexes[-1] + 1))
        inputs = [self, self.trace.integers(indexes)]
        return self.trace.node("Gather", inputs, self.resized(axis, len(indexes)), axis=axis)

    def reshape(self, *dims: int) -> "Tensor":
        return self.trace.node("Reshape", [self, self.trace.integers(dims)], dims)

    def transpose(self, *order: int) -> "Tensor":
        return self.trace.node("Transpose", [self], [self.dims[n] for n in order], perm=order)

    def convolve(
        self, kernel: "Tensor", *bias: "Tensor", strides: Sequence[int] = (1, 1)
    ) -> "Tensor":
        """Unpadded. A kernel that takes fewer channels than there are works on them in groups."""
        sides = zip(self.dims[2:], kernel.dims[2:], strides, strict=True)
        return self.trace.node(
            "Conv",
            [self, kernel, *bias],
            (1, kernel.dims[0], *((size - taps) // step + 1 for size, taps, step in sides)),
            group=len(self) // kernel.dims[1],
            kernel_shape=kernel.dims[2:],
            strides=strides,
        )

    def resized(self, axis: int, size: int) -> tuple[int, ...]:
        return (*self.dims[:axis], size, *self.dims[axis + 1 :])
