"""The operations of `fusion.arrays.Arrays` on a GPU."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.windows import Shape, Window, shape_of, spans, whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Rendered, Rendering
from rhopnn_scenes.gpu import correlation
from rhopnn_scenes.gpu.image import NO_IMAGE, DeviceImage
from rhopnn_scenes.image.filters import AxisFilter, Filter
from rhopnn_scenes.image.raster import MAX_SIDE
from rhopnn_scenes.image.resampling import Gather

_IMAGES_AT_ONCE = 8  # as WEIGHTED_IMAGES in raster.cu
_PARTIAL_SUMS, _LEAST_PER_SUM = 16384, 256


class DeviceArrays:
    """Guide-sized work goes in strips of `strip_rows`, so that only lasting images are whole. Those
    that `render` alone reads may take `room` bytes. The others stay with `host`, and come up strip
    by strip for every band."""

    def __init__(
        self,
        gpu: Gpu,
        strip_rows: int = MAX_SIDE,
        room: float = math.inf,
        host: HostArrays | None = None,
    ) -> None:
        gpu.compile()
        self._gpu, self._room, self._host = gpu, room, host or HostArrays()
        self.tile_shape = strip_rows, MAX_SIDE
        self._filters: dict[AxisFilter, tuple[DeviceImage, DeviceImage]] = {}
        self._positions: dict[Gather, list[DeviceImage]] = {}
        # Pinned host memory for two bands: one is written to disk while the next comes down.
        self._outputs: list[np.ndarray | None] = [None, None]

    def close(self) -> None:
        self._filters.clear()
        self._positions.clear()
        self._outputs = [None, None]

    def _send(self, array: np.ndarray) -> DeviceImage:
        image = DeviceImage(self._gpu, (array.shape[0], array.shape[1]), array.dtype)
        self._gpu.upload(array, image.pointer)
        return image

    def upload(self, array: np.ndarray) -> DeviceImage:
        return self._send(array.astype(np.float32, copy=False))

    hold = upload

    def shelve(self, array: np.ndarray) -> DeviceImage | np.ndarray:
        if array.nbytes > self._room:
            return self._host.shelve(array)
        self._room -= array.nbytes
        return self._send(array)

    def read_rows(self, image: DeviceImage | np.ndarray, rows: slice) -> np.ndarray:
        if isinstance(image, np.ndarray):
            return image[rows]
        return self.download(image[rows, slice(None)])

    def write_rows(self, image: DeviceImage | np.ndarray, rows: slice, values: np.ndarray) -> None:
        if isinstance(image, np.ndarray):
            image[rows] = values
        else:
            self._gpu.upload(values, image[rows, slice(None)].pointer)

    def tidy(self) -> None:
        self._gpu.synchronize()
        self._gpu.free_idle_memory()
        self._host.tidy()

    def download(self, image: DeviceImage) -> np.ndarray:
        plain = image if image.pitch == image.shape[1] else image + 0
        return self._gpu.download(plain.pointer, plain.shape, plain.dtype)

    def zeros(self, shape: Shape) -> DeviceImage:
        image = DeviceImage(self._gpu, shape)
        image[whole(shape)] = 0
        return image

    lasting = zeros

    def filter(
        self,
        by: Filter,
        image: DeviceImage,
        window: Window | None = None,
        times: DeviceImage | None = None,
    ) -> DeviceImage:
        rows, columns = window = window or whole(by.shape)
        starts = by.rows.starts[rows]
        needed = slice(int(starts.min()), int(starts.max()) + by.rows.weights.shape[1])
        across = self._along_rows(by.columns, image[needed, slice(None)], columns)
        out = DeviceImage(self._gpu, shape_of(window))
        return self._filter_axis(by.rows, across, rows, needed.start, True, times, out)

    def _along_rows(self, axis: AxisFilter, image: DeviceImage, span: slice) -> DeviceImage:
        out = DeviceImage(self._gpu, (image.shape[0], span.stop - span.start))
        return self._filter_axis(axis, image, span, 0, False, None, out)

    def _filter_axis(
        self,
        axis: AxisFilter,
        image: DeviceImage,
        span: slice,
        origin: int,
        vertical: bool,
        times: DeviceImage | None,
        out: DeviceImage,
    ) -> DeviceImage:
        arguments = *image.arguments, *self._taps(axis, span), np.int32(origin), np.int32(vertical)
        factor = NO_IMAGE if times is None else times.arguments
        self._gpu.launch_over(
            out.size, "filter_axis", *arguments, *factor, out.address, *out.extent
        )
        return out

    def _taps(self, axis: AxisFilter, span: slice) -> tuple[np.uintp, np.uintp, np.int32]:
        if axis not in self._filters:
            self._filters[axis] = self._send(axis.starts[:, None]), self._send(axis.weights)
        starts, weights = (table[span, slice(None)].address for table in self._filters[axis])
        return starts, weights, np.int32(axis.weights.shape[1])

    def gather(self, by: Gather, image: DeviceImage) -> DeviceImage:
        if by not in self._positions:
            tables = [by.positions] if by.terms is None else [by.positions, by.terms]
            self._positions[by] = [self._send(x.reshape(-1, by.shape[1])) for x in tables]
        positions, terms, *_ = *(table.address for table in self._positions[by]), np.uintp(0)
        out = DeviceImage(self._gpu, by.shape)
        arguments = *image.arguments, *image.extent, positions, terms, out.address
        self._gpu.launch_over(out.size, "gather", *arguments, *out.extent)
        return out

    def mix(self, weights: Sequence[float], images: Sequence[DeviceImage]) -> DeviceImage:
        terms, out = self._few(weights, images), DeviceImage(self._gpu, images[0].shape)
        self._gpu.launch_over(out.size, "mix", *_weighted(terms), out.address, *out.extent)
        return out

    def curve(self, by: Curve, images: Sequence[DeviceImage]) -> DeviceImage:
        plain = [image if image.pitch == image.shape[1] else image + 0 for image in images]
        addresses = self._send(np.array([[image.pointer for image in plain]], np.uint64))
        table, out = self._send(by.table), DeviceImage(self._gpu, images[0].shape)
        arguments = (
            addresses.address,
            np.int32(len(plain)),
            table.address,
            np.int32(len(by.heights)),
        )
        self._gpu.launch_over(out.size, "curve", *arguments, out.address, *out.extent)
        return out

    def _few(
        self, weights: Sequence[float], images: Sequence[DeviceImage]
    ) -> list[tuple[float, DeviceImage]]:
        """The same sum, in as few terms as one launch takes."""
        terms = [
            (w, x if x.pitch == x.shape[1] else x + 0) for w, x in zip(weights, images, strict=True)
        ]
        while len(terms) > _IMAGES_AT_ONCE:
            factors, first = zip(*terms[:_IMAGES_AT_ONCE], strict=True)
            terms[:_IMAGES_AT_ONCE] = [(1.0, self.mix(factors, first))]
        return terms

    def totals(
        self, *images: DeviceImage, times: DeviceImage | None = None, sizes: bool = False
    ) -> list[float]:
        count = min(-(-max(image.size for image in images) // _LEAST_PER_SUM), _PARTIAL_SUMS)
        sums = DeviceImage(self._gpu, (len(images), count))
        for row, image in enumerate(images):
            self._sum_into(sums[row : row + 1, :], image, times, sizes)
        with np.errstate(invalid="ignore"):  # callers look at the result
            return self._gpu.download(sums.pointer, sums.shape).sum(axis=1, dtype=float).tolist()

    def _sum_into(
        self, sums: DeviceImage, image: DeviceImage, times: DeviceImage | None, sizes: bool
    ) -> None:
        how = *(NO_IMAGE if times is None else times.arguments), np.int32(sizes)
        arguments = *image.arguments, *image.extent, *how, *sums.arguments
        self._gpu.launch_over(sums.size, "partial_sums", *arguments)

    def each(
        self, work: Callable[[Window], None], windows: Sequence[Window], parallel: bool = True
    ) -> None:
        for window in windows:  # launches only queue work, so one thread keeps the GPU busy
            work(window)

    def render(self, band: Rendering) -> Rendered:
        gpu, shape, down = self._gpu, band.sampling.guide_shape, band.down
        strips, (_, columns) = list(spans(shape[0], self.tile_shape[0])), whole(shape)
        across = self._along_rows(band.up.columns, band.smooth, columns)
        narrowed = DeviceImage(gpu, (shape[0], down.shape[1]))  # `down`, along the rows only
        count = min(-(-strips[0].stop * shape[1] // _LEAST_PER_SUM), _PARTIAL_SUMS)
        clipped, sums = self.zeros((1, shape[0])), DeviceImage(gpu, (len(strips), count))
        host = np.empty(0) if band.as_read else self._output(shape, band.encoding.dtype)
        for number, strip in enumerate(strips):
            pixels, stored, rho = self._render_strip(band, across, clipped, strip)
            if host.size:
                gpu.driver.memcpy_dtoh_async(host[strip], pixels.pointer, gpu.stream)
            self._sum_into(sums[number : number + 1, :], rho, None, True)
            outputs = slice(0, down.shape[1])
            self._filter_axis(down.columns, stored, outputs, 0, False, None, narrowed[strip, :])
            del pixels, stored, rho  # so that the next strip reuses their memory
        reduced = DeviceImage(gpu, down.shape)
        self._filter_axis(down.rows, narrowed, slice(0, down.shape[0]), 0, True, None, reduced)
        return Rendered(host, reduced, sums, clipped)

    def _render_strip(
        self, band: Rendering, across: DeviceImage, clipped: DeviceImage, strip: slice
    ) -> list[DeviceImage]:
        """The strip's pixels, the same in working units, and their local correlation."""
        assert band.encoding.native_rule
        gpu, (numbers, kind) = self._gpu, band.encoding.native_rule
        (height, width), window = band.sampling.guide_shape, band.sampling.correlation_window
        # Every strip is rendered at one height, margins included, so that all share their memory.
        size = min(self.tile_shape[0] + 2 * window, height)
        top = min(max(strip.start - window, 0), height - size)
        around, inner = np.s_[top : top + size, :], np.s_[strip.start - top : strip.stop - top, :]
        details = [
            self._send(image[around]) if isinstance(image, np.ndarray) else image[around]
            for image in band.details
        ]
        self._host.tidy()
        terms = self._few(band.weights, details)
        pixels = DeviceImage(gpu, (size, width), band.encoding.dtype)
        stored, rho = DeviceImage(gpu, pixels.shape), DeviceImage(gpu, pixels.shape)
        gpu.launch_over(
            pixels.size,
            "render",
            across.address,
            *self._taps(band.up.rows, around[0]),
            *_weighted(terms),
            band.valid[around].address,
            *map(np.float64, (band.level, band.scale)),
            np.int32(kind),
            *map(np.float64, numbers),
            *(image.address for image in (pixels, stored, clipped[:, around[0]])),
            *map(np.int32, (inner[0].start, inner[0].stop)),
            *pixels.extent,
        )
        images = {"a": stored, "b": band.guide[around], "valid": band.valid[around], "rho": rho}
        pointers = {name: image.pointer for name, image in images.items()}
        correlation.forward(gpu, (1, size, width), window, band.floors, **pointers)
        return [image[inner] for image in (pixels, stored, rho)]

    def _output(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        host = self._outputs[0]
        if host is None or (host.shape, host.dtype) != (shape, dtype):
            host = self._outputs[0] = self._gpu.pinned(shape, dtype)
        return host

    def keep(self, pixels: np.ndarray) -> np.ndarray:
        self._outputs.reverse()
        return pixels


def _weighted(terms: Sequence[tuple[float, DeviceImage]]) -> list[object]:
    given = [(image.address, np.float32(weight)) for weight, image in terms]
    given += [(np.uintp(0), np.float32(0))] * (_IMAGES_AT_ONCE - len(given))
    packed = sum((image.dtype == np.int16) << bit for bit, (_, image) in enumerate(terms))
    return [*(value for pair in given for value in pair), np.int32(packed)]
