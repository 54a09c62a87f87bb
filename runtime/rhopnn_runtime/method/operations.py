"""What the forward pass is written in. `host.py` performs it, and the exporter records it.

An image here is a stack of (channels, rows, columns). It has NumPy's operators and slices, and the
NumPy functions that work pixel by pixel. It is never changed in place.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any, Protocol, TypeVar

import numpy as np

from rhopnn_runtime.image.filters import gaussian_taps
from rhopnn_runtime.image.windows import Window

Image = Any
Numbers = Mapping[str, np.ndarray]  # float32, named "kind.name"; docs/streams.md lists the kinds
T = TypeVar("T")
Made = TypeVar("Made")
ALL = slice(None)
_MIRRORING = "up", "short", "round_trip", "short_trip", "inverse", "restore"


@dataclass(frozen=True, eq=False)
class Kernel:
    """A separable filter. Along each axis, each phase makes one output for every stride."""

    taps: tuple[np.ndarray, ...]  # (channels or 1, phases, taps)
    strides: tuple[int, ...] = (1, 1)
    mirrors: bool = False  # else the edge pixel is repeated
    name: str = ""  # among the numbers, unless it is the same for every bundle
    part: slice | None = None


@cache
def gaussian(sigma: float) -> Kernel:
    weights = gaussian_taps(np.zeros(1), sigma)[1][None, :, :-1].astype(np.float32)
    return Kernel((weights, weights))


class Operations(Protocol):
    numbers: Numbers

    def number(self, name: str, part: slice) -> Image:
        """Some rows of a number, as an image of one pixel, or as a matrix for `mix`."""

    def may_hold(self, condition: Image) -> bool:
        """False only if it is known to hold nowhere, so that work can be left out."""

    def parts(self, count: int, size: int, cut: int = 0) -> list[slice]:
        """Splits channels into parts, for which `size` suits a CPU. None reaches across `cut`."""

    def first_alike(self, part: slice, names: Sequence[str]) -> slice:
        """The first part that is known to have the same rows in these numbers."""

    def each(self, work: Callable[[T], Made], items: Sequence[T]) -> list[Made]: ...

    def filter(
        self,
        by: Kernel,
        image: Image,
        window: Window | None = None,
        times: Image | None = None,
        plus: Image | None = None,
        sign: int = 1,
    ) -> Image:
        """`plus + sign * times * by(image)`, for the outputs that lie over a window of `image`."""

    def mix(self, matrix: Image, image: Image, plus: Image | None = None, sign: int = 1) -> Image:
        """`plus + sign * matrix @ image`."""

    def scaled(self, image: Image, scale: Image, level: Image) -> Image:
        """`image * scale - level`, for a large image."""

    def curve(self, part: slice, colours: Image) -> Image:
        """Some components' `image.curves.Curve` of the guide's bands. A PAN stays as it is."""

    def boosted(
        self, rest: Image, lost: Image, regained: Image, boost: Image, rareness: Image
    ) -> Image:
        """`rest` plus `local_gain.boosted`. It runs on every band, so a CPU has a kernel for it."""

    def mean_sizes(self, image: Image, weights: Image | None = None) -> Image:
        """The mean of each channel's absolute values, times `weights`."""

    def displaced(self, image: Image, by: Image, window: Window | None = None) -> Image:
        """The image as it is `by` pixels from each place, which is (2, rows or 1, 1)."""

    def network(self, part: slice, first: Image, second: Image, window: Window) -> Image:
        """Each channel's correction on a window. Beyond their edge, the inputs are reflected."""

    def added(self, image: Image, other: Image, window: Window) -> Image:
        """`image`, which is used up, with `other` added to a window of it."""


class Channels:
    """Some channels of one kind, such as "bands", with their own numbers and filters."""

    def __init__(
        self, operations: Operations, ratios: Sequence[Fraction], kind: str, part: slice = ALL
    ) -> None:
        self.operations, self._ratios, self._kind, self.part = operations, ratios, kind, part
        self._kernels: dict[str, Kernel] = {}

    def __getitem__(self, name: str) -> Image:
        return self.operations.number(f"{self._kind}.{name}", self.part)

    def uses(self, name: str) -> bool:
        return self.operations.may_hold(self[name])

    def mix(self, name: str, image: Image, plus: Image | None = None, sign: int = 1) -> Image:
        return self.operations.mix(self[name], image, plus, sign)

    def kernel(self, name: str) -> Kernel:
        if name not in self._kernels:
            full, numbers = f"{self._kind}.{name}", self.operations.numbers
            taps = tuple(numbers[f"{full}.{axis}"][self.part] for axis in ("rows", "columns"))
            strides = tuple(
                1 if name == "shifts" else x.numerator if "down" in name else x.denominator
                for x in self._ratios
            )
            self._kernels[name] = Kernel(taps, strides, name in _MIRRORING, full, self.part)
        return self._kernels[name]

    def filter(self, name: str, image: Image, window: Window | None = None, **more: Any) -> Image:
        return self.operations.filter(self.kernel(name), image, window, **more)

    def lost(self, image: Image, trip: str = "round_trip") -> Image:
        """What interpolating and reducing takes from an image."""
        return self.filter(trip, image, plus=image, sign=-1)

    def blur(self, image: Image, sigma: float) -> Image:
        return self.operations.filter(gaussian(sigma), image)

    def finer(self, image: Image, sigma: float) -> Image:
        return self.operations.filter(gaussian(sigma), image, plus=image, sign=-1)


def cut(image: Image, window: Window) -> Image:
    return image[:, window[0], window[1]]
