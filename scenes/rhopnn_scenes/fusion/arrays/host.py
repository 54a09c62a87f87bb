"""The operations of `arrays.Arrays` on the CPU, with NumPy and the native kernels."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.windows import Shape, Window, shape_of, tiles
from rhopnn_scenes.fusion.arrays.operations import Rendered, Rendering
from rhopnn_scenes.fusion.arrays.shelf import Shelf
from rhopnn_scenes.image.filters import Filter
from rhopnn_scenes.image.mixture import Correlated, Mixture, TileMeasures
from rhopnn_scenes.image.patches import corner_of, grown, spread_out
from rhopnn_scenes.image.resampling import Gather

T = TypeVar("T")
_STRIP_PIXELS = 1 << 18  # a whole-image operation is shared between threads in strips of this size
# The spatial loss is only reported, yet costs more than making the band. So in a large band it is
# measured on a stripe of rows in each of some tiles.
_CORRELATED_PIXELS, _CORRELATED_TILES, _CORRELATED_ROWS = 1 << 19, 32, 16


class HostArrays:
    """Threads from `pool` share the work, and `shelf` holds the large images."""

    tile_shape = 240, 608

    def __init__(self, pool: ThreadPoolExecutor | None = None, shelf: Shelf | None = None) -> None:
        self._pool, self.shelf = pool, shelf or Shelf()
        # For two bands, since one is written while the next is made: the pixels, and their tiles.
        self._outputs: list[tuple[np.ndarray, Sequence[Window]] | None] = [None, None]

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array if array.dtype == bool else array.astype(np.float32, copy=False)

    def download(self, image: np.ndarray) -> np.ndarray:
        return image

    def zeros(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, np.float32)

    def lasting(self, shape: Shape) -> np.ndarray:
        return self.shelf.zeros(shape)

    def hold(self, array: np.ndarray) -> np.ndarray:
        return self.shelf.hold(array)

    shelve = hold

    def read_rows(self, image: np.ndarray, rows: slice) -> np.ndarray:
        return image[rows]

    def write_rows(self, image: np.ndarray, rows: slice, values: np.ndarray) -> None:
        image[rows] = values

    def tidy(self) -> None:
        self.shelf.release_pages()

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
        def total(image: np.ndarray, strip: Window) -> np.ndarray:
            values = abs(image[strip]) if sizes else image[strip]
            with np.errstate(invalid="ignore", over="ignore"):  # callers look at the result
                if times is None:
                    return values.sum(axis=1)
                return np.einsum("ij,ij->i", values, times[strip])

        rows = (np.concatenate(self._map(partial(total, x), _strips(x.shape))) for x in images)
        with np.errstate(invalid="ignore"):
            return [float(sums.sum(dtype=np.float64)) for sums in rows]

    def each(
        self, work: Callable[[Window], object], windows: Sequence[Window], parallel: bool = True
    ) -> None:
        self._map(work, windows, parallel)

    def render(self, band: Rendering, correlated: bool = True) -> Rendered:
        pixels = None if band.as_read else self._output_for(band)
        mixture, stripes = _mixture(band), _stripes(band) if correlated else {}

        def render(tile: Window) -> TileMeasures:
            against, corner = None, corner_of(tile)
            if corner in stripes:
                against = _correlated(band, stripes[corner])
            valid = None if corner in band.full_tiles and not against else band.valid
            return mixture.render(tile, pixels, valid, band.down, against)

        reduced, sums = self.zeros(band.down.shape), np.zeros((2, 1, 1))
        for measures in self._map(render, band.tiles):
            with np.errstate(invalid="ignore"):  # a NaN shows in the band's error
                reduced[measures.reached] += measures.reduced
            sums[:, 0, 0] += measures.correlation, measures.clipped
        self.shelf.release_pages()
        sums[0] *= _pixels_per_sample(band, stripes)
        return Rendered(np.empty(0) if pixels is None else pixels, reduced, *sums)

    def samples_correlation(self, band: Rendering) -> bool:
        return band.pixels > _CORRELATED_PIXELS

    def correlation(self, band: Rendering) -> np.ndarray:
        """That of `render`, for a band of which it takes a sample. Only the sample is rendered."""
        mixture, stripes, margin = _mixture(band), _stripes(band), band.sampling.correlation_window

        def correlate(tile: Window) -> float:
            rows = stripes[corner_of(tile)]
            assert rows
            near = grown((rows, slice(0, 0)), margin, shape_of(tile))[0]
            part = slice(tile[0].start + near.start, tile[0].start + near.stop), tile[1]
            against = _correlated(band, slice(rows.start - near.start, rows.stop - near.start))
            return mixture.render(part, None, band.valid, None, against).correlation

        total = sum(self._map(correlate, [x for x in band.tiles if corner_of(x) in stripes]))
        return np.full((1, 1), total * _pixels_per_sample(band, stripes))

    def _output_for(self, band: Rendering) -> np.ndarray:
        """Nodata outside the band's tiles. Fresh memory would cost a page fault for every page."""
        shape, dtype = band.sampling.guide_shape, band.encoding.dtype
        pixels, filled_for = self._outputs[0] or (np.empty(0), ())
        if (pixels.shape, pixels.dtype) != (shape, dtype):
            pixels, filled_for = np.empty(shape, dtype), ()
        if filled_for is not band.tiles:
            corners = set(map(corner_of, band.tiles))
            for tile in tiles(shape, self.tile_shape):
                if corner_of(tile) not in corners:
                    pixels[tile] = band.encoding.fill
        self._outputs[0] = pixels, band.tiles
        return pixels

    def keep(self, pixels: np.ndarray) -> np.ndarray:
        self._outputs.reverse()
        return pixels

    def _map(
        self, work: Callable[[Window], T], windows: Sequence[Window], parallel: bool = True
    ) -> list[T]:
        row_ends = {window[0].start: window for window in windows}

        def run(window: Window) -> T:
            result = work(window)
            if window == row_ends[window[0].start]:  # a row of tiles shares its pages
                self.shelf.release_pages()
            return result

        shared = self._pool.map if self._pool and parallel and len(windows) > 1 else map
        return list(shared(run, windows))


@lru_cache(32)
def _strips(shape: tuple[int, ...]) -> list[Window]:
    return tiles((shape[0], shape[1]), (-(-_STRIP_PIXELS // shape[1]), shape[1]))


def _mixture(band: Rendering) -> Mixture:
    return Mixture(
        band.up, band.smooth, band.details, band.weights, band.level, band.scale, band.encoding
    )


def _correlated(band: Rendering, rows: slice | None) -> Correlated:
    return Correlated(band.guide, band.sampling.correlation_window, band.floors, rows)


def _pixels_per_sample(band: Rendering, stripes: dict[tuple[int, int], slice | None]) -> float:
    sampled = 0.0
    for tile in band.tiles:
        if rows := stripes.get(corner_of(tile)):
            valid = band.valid[tile][rows]
            sampled += valid.size if corner_of(tile) in band.full_tiles else float(valid.sum())
    return band.pixels / sampled if sampled else 1


def _stripes(band: Rendering) -> dict[tuple[int, int], slice | None]:
    """By their corners, the tiles to correlate, with the rows of each, or None for all of them."""
    if band.pixels <= _CORRELATED_PIXELS:
        return dict.fromkeys(map(corner_of, band.tiles))
    stripes: dict[tuple[int, int], slice | None] = {}
    for number, tile in enumerate(spread_out(band.tiles, _CORRELATED_TILES), 1):
        rows = min(_CORRELATED_ROWS, height := shape_of(tile)[0])
        first = int(number * 2**0.5 % 1 * (height - rows))
        stripes[corner_of(tile)] = slice(first, first + rows)
    return stripes
