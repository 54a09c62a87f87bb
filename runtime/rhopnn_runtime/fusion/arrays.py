"""The few operations that fusion needs, so that one pipeline runs on the host and on a GPU."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from rhopnn_runtime.image.correlation import Floors, correlation_on
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.filters import Filter
from rhopnn_runtime.image.windows import Shape, Window, joined
from rhopnn_runtime.network.architecture import Weights

# A 2-D float32 array of the `Arrays` in use, with + - * / >= abs, and windows to read and assign.
Image = Any
T = TypeVar("T")
# Tiles. The network empties the caches, after which a call from Python costs as much as one
# tile's interpolation.
LONGEST_RUN = 6


class Network(Protocol):
    """What fusion needs of a back end."""

    def load(self, weights: Weights) -> None: ...

    def infer(self, band: Image, pan: Image) -> Image: ...


class Arrays(Protocol):
    def upload(self, array: np.ndarray) -> Image: ...

    def zeros(self, shape: Shape) -> Image: ...

    def filter(
        self, by: Filter, image: Image, window: Window | None = None, times: Image | None = None
    ) -> Image:
        """As calling the filter does."""

    def total(self, image: Image) -> float: ...

    def each(self, work: Callable[[Window], T], windows: Sequence[Window]) -> list[T]:
        """Runs `work` over the windows, in parallel if that helps. It may join neighbours, but
        always in the same way."""

    def correlation_total(
        self, a: Image, b: Image, valid: Image, size: int, floors: Floors, windows: Sequence[Window]
    ) -> Callable[[], float]:
        """Starts summing |rho|. `windows` hold all valid pixels. The result waits for the sum, on
        any thread, and the images must not change before it has."""

    def blank_pixels(self, shape: Shape, encoding: Encoding) -> Any:
        """A band of the output type, all nodata."""

    def encode(
        self,
        values: Image,
        valid: Image,
        level: float,
        scale: float,
        to: Encoding,
        pixels: Any,
        stored: Image,
    ) -> None:
        """Stores `level + scale * values` in `pixels`. `stored` gets the same, as rounded, in the
        units of `values`, and 0 where invalid."""

    def fetch(self, pixels: Any) -> Callable[[], np.ndarray]:
        """Starts bringing pixels to the host. The result waits for them, on any thread, and stays
        good until the next band but one is begun."""


def usable_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(wanted), cores or 1) if wanted.isdigit() and int(wanted) else cores or 1


class HostArrays:
    """NumPy arrays. Where there is a `pool`, tiles are joined into runs that it shares out."""

    def __init__(
        self, pool: ThreadPoolExecutor | None = None, longest_run: int = LONGEST_RUN
    ) -> None:
        self._pool = pool
        self._runs = partial(joined, workers=usable_threads(), longest=longest_run)

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array if array.dtype == bool else array.astype(np.float32, copy=False)

    def zeros(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, np.float32)

    def filter(
        self,
        by: Filter,
        image: np.ndarray,
        window: Window | None = None,
        times: np.ndarray | None = None,
    ) -> np.ndarray:
        return by(image, window, times)

    def total(self, image: np.ndarray) -> float:
        return float(image.sum(dtype=np.float64))

    def each(self, work: Callable[[Window], T], windows: Sequence[Window]) -> list[T]:
        if self._pool is None:
            return list(map(work, windows))
        return list(self._pool.map(work, self._runs(windows)))

    def correlation_total(
        self,
        a: np.ndarray,
        b: np.ndarray,
        valid: np.ndarray,
        size: int,
        floors: Floors,
        windows: Sequence[Window],
    ) -> Callable[[], float]:
        def total(window: Window) -> float:
            return float(abs(correlation_on(window, a, b, valid, size, floors)).sum())

        if self._pool is None:
            result = sum(map(total, windows))
            return lambda: result
        parts = [self._pool.submit(total, run) for run in self._runs(windows)]
        return lambda: sum(part.result() for part in parts)

    def blank_pixels(self, shape: Shape, encoding: Encoding) -> np.ndarray:
        return np.full(shape, encoding.fill, encoding.dtype)

    def encode(
        self,
        values: np.ndarray,
        valid: np.ndarray,
        level: float,
        scale: float,
        to: Encoding,
        pixels: np.ndarray,
        stored: np.ndarray,
    ) -> None:
        to.store(values, valid, level, scale, pixels, stored)

    def fetch(self, pixels: np.ndarray) -> Callable[[], np.ndarray]:
        return lambda: pixels
