"""The runtime's separable filters as convolutions.

Away from an image's edge, each filter repeats itself after a few pixels. So its kernels are read
from the middle of the runtime's own matrix, and the geometry is only more weights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rhopnn_export.pipeline.tracing import Tensor
from rhopnn_runtime.image.filters import mirrored, reflected
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.filters import AxisFilter, Filter
from rhopnn_scenes.scene.sampling import Axis, Sampling

_PERIODS = 128  # the length of the axis that kernels are read from
# HS pixels that each filter reaches where the cube is not shifted.
_REACH = {"up": 8, "down": 3, "spline": 2, "nearest": 1, "round_trip": 8, "inverse": 12}


class Pass(NamedTuple):
    """One axis of a filter. For every `stride` inputs, each phase makes one output."""

    kernels: np.ndarray  # (channels or 1, phases, taps)
    stride: int = 1


@dataclass(frozen=True)
class Convolution:
    passes: Sequence[Pass]  # down the rows, and across the columns
    mirrors: bool = False  # else the edge pixel is repeated
    name: str | None = None  # if it is a weight, and no constant

    def __call__(self, image: Tensor, window: Window | None = None) -> Tensor:
        """With `window`, only the outputs that lie over those pixels of the input are made."""
        grows = self.passes[0].kernels.shape[1] > self.passes[0].stride
        for axis in (1, 0) if grows else (0, 1):  # the columns' pass is slower, so it gets few rows
            image = self._along(axis, image, window[axis] if window else slice(None))
        return image

    def _along(self, number: int, image: Tensor, span: slice) -> Tensor:
        (kernels, stride), axis, count = self.passes[number], number + 2, image.channels
        _, phases, taps = kernels.shape
        size, reach = image.dims[axis], (taps - stride) // 2
        start, stop, _ = span.indices(size)
        start, stop = start - reach, stop + reach
        if self.mirrors:
            image = image.take(axis, mirrored(np.arange(start, stop), size))
        else:
            image = image.cut(axis, slice(max(start, 0), stop))
            image = image.pad(axis, max(-start, 0), max(stop - size, 0), "edge")
        values = np.broadcast_to(kernels, (count, phases, taps)).reshape(-1, 1, taps)
        values, trace = np.expand_dims(values, 3 - number), image.trace
        name = f"{self.name}.{('rows', 'columns')[number]}"
        kernel = trace.weight(name, values) if self.name else trace.constant(values)
        image = image.convolve(kernel, strides=(1, stride) if number else (stride, 1))
        if phases == 1:
            return image
        sides = list(image.dims[2:])
        image = image.reshape(count, phases, *sides)
        sides[number] *= phases
        return image.transpose(*((0, 2, 3, 1) if number else (0, 2, 1, 3))).reshape(
            1, count, *sides
        )


def periodic(of: AxisFilter, phases: int, stride: int, reach: int) -> np.ndarray:
    """(phases, taps), from `reach` inputs before a period until as many after it."""
    middle = of.inputs // stride // 2
    rows = of.matrix[middle * phases : (middle + 1) * phases].toarray()
    kernels = rows[:, middle * stride - reach : (middle + 1) * stride + reach]
    return kernels / kernels.sum(axis=1, keepdims=True)


def from_blur(blur: Filter) -> Convolution:
    return Convolution([Pass(periodic(x, 1, 1, x.weights.shape[1] // 2)[None]) for x in blur])


@dataclass(frozen=True)
class Grids:
    """How the cube lies on the guide. Each pair is (down, across)."""

    ratios: tuple[Fraction, ...]
    offsets: tuple[float, ...]  # of the first HS pixel's centre, in guide pixels
    mtf_gain: float
    slack: int  # HS pixels by which the kernels are longer, so that any small shift fits them

    def on_guide(self, window: Window) -> Window:
        rows, columns = (
            slice(int(span.start * ratio), int(span.stop * ratio))
            for span, ratio in zip(window, self.ratios, strict=True)
        )
        return rows, columns


@lru_cache(64)
def _kernels(ratio: Fraction, offset: float, gain: float, slack: int) -> dict[str, Pass]:
    fine, coarse = ratio.numerator, ratio.denominator
    axis = Axis(float(ratio), offset, _PERIODS * coarse, _PERIODS * fine)
    sampling = Sampling(axis, axis, gain)
    growing = {
        "up": sampling.up.rows,
        "spline": sampling.by_spline[1].rows,
        "nearest": axis.nearest(np.ones(axis.guide_size)),
    }
    passes = {
        kind: Pass(periodic(by, fine, coarse, _REACH[kind] + slack), coarse)
        for kind, by in growing.items()
    }
    reach = math.ceil((_REACH["down"] + slack) * ratio)
    passes["down"] = Pass(periodic(sampling.down.rows, coarse, fine, reach), fine)
    for kind in ("round_trip", "inverse"):
        passes[kind] = Pass(periodic(getattr(sampling, kind).rows, 1, 1, _REACH[kind]))
    return passes


class TracedSampling:
    """Stands in for a `Sampling`. Each channel may have a shift of its own, in guide pixels."""

    to_lattice = from_lattice = ()

    def __init__(
        self, name: str, grids: Grids, shifts: np.ndarray, hs_shape: Sequence[int]
    ) -> None:
        self._name, self._grids, self._shifts = name, grids, shifts
        self.guide_shape = tuple(int(n * r) for n, r in zip(hs_shape, grids.ratios, strict=True))
        self.up, self.round_trip, self.inverse = (
            self._filter(kind, mirrors=True) for kind in ("up", "round_trip", "inverse")
        )
        self.down, self.nearest = self._filter("down"), self._filter("nearest")
        self.by_spline = (), self._filter("spline")

    def _filter(self, kind: str, mirrors: bool = False) -> Convolution:
        grids, passes = self._grids, []
        for ratio, offset, shifts in zip(grids.ratios, grids.offsets, self._shifts.T, strict=True):
            each = [
                _kernels(ratio, offset + shift, grids.mtf_gain, grids.slack)[kind]
                for shift in shifts.tolist()
            ]
            passes.append(Pass(np.array([one.kernels for one in each]), each[0].stride))
        return Convolution(passes, mirrors, f"{self._name}.{kind}")


def with_halo(image: Tensor, halo: int) -> Tensor:
    for axis in (2, 3):
        size = image.dims[axis]
        if size > halo:
            image = image.pad(axis, halo, halo, "reflect")
        else:  # Pad reflects only once
            image = image.take(axis, reflected(size, halo))
    return image


class TracedArrays:
    """Stands in for `Arrays`, with the operations that the method uses pixel by pixel."""

    tile_shape = (1 << 30, 1 << 30)

    def filter(self, by: Convolution | Filter, image: Tensor, window: object = None) -> Tensor:
        return (from_blur(by) if isinstance(by, Filter) else by)(image)

    def mix(self, weights: Sequence[Tensor | float], images: Sequence[Tensor]) -> Tensor:
        first, *others = (image * weight for weight, image in zip(weights, images, strict=True))
        return sum(others, first)

    def each(self, work: Callable[[Window], None], windows: Sequence[Window]) -> None:
        (window,) = windows
        work(window)
