"""The operations of `arrays.Arrays` on the CPU, with NumPy and the native kernels."""

import mmap
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.fusion.arrays.host_tile import TileMeasures, render_tile
from rhopnn_runtime.fusion.arrays.operations import Rendered, Rendering
from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.filters import Filter
from rhopnn_runtime.image.resampling import Gather
from rhopnn_runtime.image.windows import Shape, Window, spread_out, tiles

T = TypeVar("T")
_STRIP_PIXELS = 1 << 18  # a whole-image operation is shared between threads in strips of this size
# The spatial loss is only reported, yet costs as much as making the band. So it is sampled.
_CORRELATED_TILES = 32
_LASTING_BYTES = 1_100_000_000  # lasting images beyond this go to a scratch file


def usable_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(wanted), cores or 1) if wanted.isdigit() and int(wanted) else cores or 1


class HostArrays:
    """Threads from `pool` share the work. Images that outgrow memory go to `scratch`."""

    tile_shape = 240, 608

    def __init__(self, pool: ThreadPoolExecutor | None = None, scratch: Path | None = None) -> None:
        self._pool, self._scratch = pool, scratch
        self._lasting_bytes, self._mapped = 0, list[mmap.mmap]()

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array if array.dtype == bool else array.astype(np.float32, copy=False)

    def download(self, image: np.ndarray) -> np.ndarray:
        return image

    def zeros(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, np.float32)

    def lasting(self, shape: Shape) -> np.ndarray:
        size = 4 * shape[0] * shape[1]
        self._lasting_bytes += size
        if self._lasting_bytes <= _LASTING_BYTES:
            return self.zeros(shape)
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            # Written, not just sized: a full disk under a mapped file would kill the process.
            for _ in range(shape[0]):
                file.write(bytes(4 * shape[1]))
            file.flush()
            self._mapped.append(mmap.mmap(file.fileno(), size))
        return np.frombuffer(self._mapped[-1], np.float32).reshape(shape)

    def filter(
        self,
        by: Filter,
        image: np.ndarray,
        window: Window | None = None,
        times: np.ndarray | None = None,
    ) -> np.ndarray:
        if window or times is not None or not self._pool or image.size < 2 * _STRIP_PIXELS:
            return by(image, window, times)
        out = np.empty(by.shape, np.float32)
        self.each(lambda strip: by(image, strip, out=out[strip]), _strips(by.shape))
        return out

    def gather(self, by: Gather, image: np.ndarray) -> np.ndarray:
        out = np.empty(by.shape, np.float32)
        self.each(lambda strip: by(image, strip, out[strip]), _strips(by.shape))
        return out

    def mix(self, weights: Sequence[float], images: Sequence[np.ndarray]) -> np.ndarray:
        factors, out = np.array(weights, np.float32), self.zeros(images[0].shape)
        if len(factors) != len(images) or any(image.shape != out.shape for image in images):
            raise ValueError("mix takes one weight for each image, and images of one shape")

        def add(strip: Window) -> None:
            if not native.is_built():
                out[strip] = sum(w * image[strip] for w, image in zip(factors, images, strict=True))
                return
            views = [native.floats(image[strip]) for image in images]
            native.library().rhopnn_add_weighted(
                native.side_by_side(views),
                factors.ctypes.data,
                len(views),
                *out[strip].shape,
                native.View(out[strip]),
            )

        self.each(add, _strips(out.shape))
        return out

    def curve(self, by: Curve, images: Sequence[np.ndarray]) -> np.ndarray:
        out = np.empty(images[0].shape, np.float32)
        self.each(lambda strip: by([x[strip] for x in images], out[strip]), _strips(out.shape))
        return out

    def totals(
        self, *images: np.ndarray, times: np.ndarray | None = None, sizes: bool = False
    ) -> list[float]:
        def total(image: np.ndarray) -> float:
            image = abs(image) if sizes else image
            rows = image.sum(axis=1) if times is None else np.einsum("ij,ij->i", image, times)
            return float(rows.sum(dtype=np.float64))

        with np.errstate(invalid="ignore", over="ignore"):  # callers look at the result
            return list(map(total, images))

    def each(
        self, work: Callable[[Window], object], windows: Sequence[Window], parallel: bool = True
    ) -> None:
        self._map(work, windows, parallel)

    def render(self, band: Rendering) -> Rendered:
        pixels = np.empty(band.sampling.guide_shape, band.encoding.dtype)
        corners = {(rows.start, columns.start) for rows, columns in band.tiles}
        for tile in tiles(band.sampling.guide_shape, self.tile_shape):
            if (tile[0].start, tile[1].start) not in corners:
                pixels[tile] = band.encoding.fill
        reduced, sums = self.zeros(band.down.shape), np.zeros((2, 1, 1))
        sample = spread_out(band.tiles, _CORRELATED_TILES) if band.pixels else band.tiles

        def render(tile: Window) -> TileMeasures:
            return render_tile(band, pixels, tile, correlates=tile in sample)

        for measures in self._map(render, band.tiles):
            with np.errstate(invalid="ignore"):  # a NaN shows in the band's error
                reduced[measures.reached] += measures.reduced
            sums[:, 0, 0] += measures.correlation, measures.clipped
        if len(sample) < len(band.tiles):
            sums[0] *= band.pixels / (sum(self.totals(*(band.valid[t] for t in sample))) or 1)
        return Rendered(pixels, reduced, *sums)

    def keep(self, pixels: np.ndarray) -> np.ndarray:
        return pixels

    def _map(
        self, work: Callable[[Window], T], windows: Sequence[Window], parallel: bool = True
    ) -> list[T]:
        row_ends = {window[0].start: window for window in windows}

        def run(window: Window) -> T:
            result = work(window)
            if window == row_ends[window[0].start]:  # a row of tiles shares its pages
                for mapped in self._mapped:  # leaves those to the system's file cache
                    mapped.madvise(mmap.MADV_DONTNEED)
            return result

        shared = self._pool.map if self._pool and parallel and len(windows) > 1 else map
        return list(shared(run, windows))


def _strips(shape: tuple[int, ...]) -> list[Window]:
    return tiles((shape[0], shape[1]), (-(-_STRIP_PIXELS // shape[1]), shape[1]))
