"""The forward pass's operations, as ONNX nodes. The runtime's `Operations` says what each does."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rhopnn_export.tracing.tensor import Tensor, Trace
from rhopnn_runtime.files.graph import Weight
from rhopnn_runtime.image.filters import as_matrix, mirrored, reflected
from rhopnn_runtime.image.windows import Window, padded, whole
from rhopnn_runtime.method.local_gain import boosted_for_short_taps
from rhopnn_runtime.method.network import HALO, LARGEST_INPUT, LAYERS, WEIGHT_SHAPES
from rhopnn_runtime.method.operations import ALL, Kernel, Numbers

_FEW_LINES = 64  # HS lines; over more, a dense matrix costs more than it saves


class Recording:
    """No node depends on the numbers' values, so one graph serves every bundle of a sensor."""

    def __init__(self, numbers: Numbers, precision: str) -> None:
        self.numbers, self._precision, self.trace = numbers, precision, Trace()

    def _weight(
        self, name: str, part: slice, shape: tuple[int, ...], dtype: str = "float32"
    ) -> Tensor:
        first, last, _ = part.indices(len(self.numbers[name]))
        return self.trace.weight(Weight(name, first, last, shape, dtype))

    def number(self, name: str, part: slice) -> Tensor:
        shape = self.numbers[name][part].shape
        return self._weight(name, part, (*(1, *shape)[-2:], 1, 1))

    def may_hold(self, condition: Tensor) -> bool:
        return True

    def parts(self, count: int, size: int, cut: int = 0) -> list[slice]:
        return [slice(0, cut), slice(cut, count)] if 0 < cut < count else [slice(0, count)]

    def first_alike(self, part: slice, names: Sequence[str]) -> slice:
        return part

    def each(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return [*map(work, items)]

    def filter(
        self,
        by: Kernel,
        image: Tensor,
        window: Window | None = None,
        times: Tensor | None = None,
        plus: Tensor | None = None,
        sign: int = 1,
    ) -> Tensor:
        grows = by.taps[0].shape[1] > by.strides[0]
        for axis in (1, 0) if grows else (0, 1):  # the columns' pass is slower, so it gets few rows
            image = self._along(by, axis, image, window[axis] if window else ALL)
        return _summed(plus, image if times is None else image * times, sign)

    def _along(self, by: Kernel, number: int, image: Tensor, span: slice) -> Tensor:
        kernels, stride, axis, count = by.taps[number], by.strides[number], number + 2, len(image)
        _, phases, taps = kernels.shape
        size, reach = image.dims[axis], (taps - stride) // 2
        start, stop, _ = span.indices(size)
        if not number and size * phases // max(phases, stride) <= _FEW_LINES:
            return self._by_matrix(by, image, (stride, by.mirrors, size, start, stop))
        if len(kernels) > count:  # channels that share one image
            image, count = image[[0] * len(kernels)], len(kernels)
        places = np.arange(start - reach, stop + reach)
        image = image.take(axis, mirrored(places, size) if by.mirrors else places.clip(0, size - 1))
        shape = count * phases, 1, *((1, taps) if number else (taps, 1))
        if by.part:
            kernel = self._weight(f"{by.name}.{('rows', 'columns')[number]}", by.part, shape)
        else:
            kernel = self.trace.constant(np.resize(kernels, shape))
        image = image.convolve(kernel, strides=(1, stride) if number else (stride, 1))
        if phases == 1:
            return image
        sides = list(image.dims[2:])
        image = image.reshape(count, phases, *sides)
        sides[number] *= phases
        return image.transpose(*((0, 2, 3, 1) if number else (0, 2, 1, 3))).reshape(
            1, count, *sides
        )

    def _by_matrix(
        self, by: Kernel, image: Tensor, spread: tuple[int, bool, int, int, int]
    ) -> Tensor:
        """Down a few lines, one product does the padding, the filtering and the interleaving."""
        taps, first = by.taps[0], as_matrix(by.taps[0][0], *spread)
        if by.part:
            rows = by.part.indices(len(self.numbers[f"{by.name}.rows"]))[:2]
            shape = 1, len(taps), *first.shape
            matrix = self.trace.weight(Weight(f"{by.name}.rows", *rows, shape, "float32", spread))
        else:
            matrix = self.trace.constant(first[None, None])
        dims = 1, max(len(image), len(taps)), len(first), image.dims[3]
        return self.trace.node("MatMul", [matrix, image], dims)

    def mix(
        self, matrix: Tensor, image: Tensor, plus: Tensor | None = None, sign: int = 1
    ) -> Tensor:
        return _summed(plus, image.convolve(matrix), sign)

    def scaled(self, image: Tensor, scale: Tensor, level: Tensor) -> Tensor:
        return image * scale - level

    def curve(self, part: slice, colours: Tensor) -> Tensor:
        if len(colours) == 1:  # a PAN is every component's guide as it is
            return colours
        linear = self.mix(self.number("images.linear", part), colours)
        if not len(self.numbers["steps.offsets"]):
            return linear
        along = self.mix(self.number("steps.directions", ALL), colours) + self.number(
            "steps.offsets", ALL
        )
        return self.mix(
            self.number("images.heights", part), along / np.sqrt(along * along + 1), linear
        )

    def boosted(
        self, rest: Tensor, lost: Tensor, regained: Tensor, boost: Tensor, rareness: Tensor
    ) -> Tensor:
        return rest + boosted_for_short_taps(lost, regained, boost, rareness)

    def mean_sizes(self, image: Tensor, weights: Tensor | None = None) -> Tensor:
        image = image if weights is None else image * weights
        total = self.trace.node("ReduceL1", [image], (*image.dims[:2], 1, 1), axes=(2, 3))
        return total / (image.dims[2] * image.dims[3])

    def displaced(self, image: Tensor, by: Tensor, window: Window | None = None) -> Tensor:
        """GridSample takes a column and a row for each place, which run from -1 to 1."""
        rows, columns = window or whole(image.shape[1:])
        steps = 2 / np.maximum(np.subtract(image.shape[:0:-1], 1), 1)
        places = (by.cut(2, rows) if by.dims[2] > 1 else by)[[1, 0]].transpose(0, 2, 3, 1)
        places = places * self.trace.constant(steps)
        for axis, span in ((1, rows), (0, columns)):
            along = np.outer(np.arange(span.start, span.stop) * steps[axis] - 1, np.eye(2)[axis])
            places = places + self.trace.constant(along[:, None] if axis else along)
        how = {"mode": "bicubic", "padding_mode": "border", "align_corners": 1}
        return self.trace.node(
            "GridSample", [image, places], (*image.dims[:2], *places.dims[1:3]), **how
        )

    def network(self, part: slice, first: Tensor, second: Tensor, window: Window) -> Tensor:
        inputs = []
        for image in (first, second):
            for axis, span in enumerate(padded(window, HALO), 2):
                image = image.take(axis, reflected(image.dims[axis], HALO)[span])
            inputs.append(image.apply("Clip", image, -LARGEST_INPUT, LARGEST_INPUT))
        each = ([image[n : n + 1] for image in inputs] for n in range(len(first)))
        return _joined(
            [self._layers(rank, _joined(x)) for rank, x in enumerate(each, part.start + 1)]
        )

    def _layers(self, rank: int, features: Tensor) -> Tensor:
        is_narrow = self._precision != "float32"
        features = features.astype(self._precision) if is_narrow else features
        for depth, layer in enumerate(LAYERS):
            kernel, bias = (
                self._weight(f"network{rank}.{name}", ALL, WEIGHT_SHAPES[name], self._precision)
                for name in (f"{layer}.weight", f"{layer}.bias")
            )
            features = (features.apply("Relu") if depth else features).convolve(kernel, bias)
        return features.astype(np.float32) if is_narrow else features

    def added(self, image: Tensor, other: Tensor, window: Window) -> Tensor:
        after = [size - span.stop for size, span in zip(image.shape[1:], window, strict=True)]
        pads = self.trace.integers([0, 0, *(span.start for span in window), 0, 0, *after])
        return image + (
            other if other.dims == image.dims else self.trace.node("Pad", [other, pads], image.dims)
        )


def _summed(plus: Tensor | None, image: Tensor, sign: int) -> Tensor:
    return image if plus is None else plus + image if sign > 0 else plus - image


def _joined(images: list[Any]) -> Any:
    return np.concatenate(images)
