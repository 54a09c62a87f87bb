"""The few operations that fusion needs, so that one pipeline runs on the host and on a GPU."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np

from rhopnn_runtime.correlation import Floors, local_correlation
from rhopnn_runtime.encoding import Encoding
from rhopnn_runtime.filters import Filter
from rhopnn_runtime.tiling import Shape, Window, grown, moved

# A 2-D float32 array of the `Arrays` in use, with + - * / >= abs, and windows to read and assign.
Image = Any
T = TypeVar("T")


class Arrays(Protocol):
    def upload(self, array: np.ndarray) -> Image: ...

    def zeros(self, shape: Shape) -> Image: ...

    def filter(self, by: Filter, image: Image, window: Window | None = None) -> Image: ...

    def total(self, image: Image) -> float: ...

    def each(self, work: Callable[[Window], T], windows: Sequence[Window]) -> list[T]:
        """Runs `work` on every window, in parallel if that helps."""

    def correlation_total(
        self, a: Image, b: Image, valid: Image, size: int, floors: Floors, windows: Sequence[Window]
    ) -> float:
        """The sum of |rho|. `windows` hold all valid pixels."""

    def blank_pixels(self, shape: Shape, encoding: Encoding) -> Any:
        """A band of the output type, all nodata."""

    def encode(
        self, values: Image, valid: Image, level: float, scale: float, to: Encoding, pixels: Any
    ) -> Image:
        """Stores `level + scale * values` in `pixels`. Returns what was stored, in the units of
        `values`, and 0 where invalid."""

    def fetch(self, pixels: Any) -> Callable[[], np.ndarray]:
        """Starts bringing pixels to the host. The result waits for them, on any thread, and stays
        good until the next band but one is begun."""


def usable_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(wanted), cores or 1) if wanted.isdigit() and int(wanted) else cores or 1


class HostArrays:
    """NumPy arrays. Tiles run on `pool` where there is one."""

    def __init__(self, pool: ThreadPoolExecutor | None = None) -> None:
        self._pool = pool

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array if array.dtype == bool else array.astype(np.float32, copy=False)

    def zeros(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, np.float32)

    def filter(self, by: Filter, image: np.ndarray, window: Window | None = None) -> np.ndarray:
        return by(image, window)

    def total(self, image: np.ndarray) -> float:
        return float(image.sum(dtype=np.float64))

    def each(self, work: Callable[[Window], T], windows: Sequence[Window]) -> list[T]:
        return list(self._pool.map(work, windows) if self._pool else map(work, windows))

    def correlation_total(
        self,
        a: np.ndarray,
        b: np.ndarray,
        valid: np.ndarray,
        size: int,
        floors: Floors,
        windows: Sequence[Window],
    ) -> float:
        def total(window: Window) -> float:
            around = grown(window, size, a.shape)
            rho = local_correlation(a[around], b[around], size, valid[around], floors)
            return float(abs(rho[moved(window, around, -1)]).sum())

        return sum(self.each(total, windows))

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
    ) -> np.ndarray:
        valid = valid > 0
        exact = np.multiply(values, scale, dtype=np.float64)
        exact += level
        pixels[...] = to.encode(exact, valid)
        np.subtract(pixels, level, out=exact, dtype=np.float64)
        exact[~valid] = 0
        # Adding 0 * values carries a NaN on, which an integer type would hide.
        with np.errstate(invalid="ignore"):
            return (exact * (1 / scale)).astype(np.float32) + 0 * values

    def fetch(self, pixels: np.ndarray) -> Callable[[], np.ndarray]:
        return lambda: pixels
