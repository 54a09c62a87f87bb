"""fusion.arrays.Arrays on a GPU."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import TypeVar

import numpy as np

from rhopnn_runtime.cuda import correlation
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.image import NO_IMAGE, DeviceImage, launch_over
from rhopnn_runtime.image.correlation import Floors
from rhopnn_runtime.image.encoding import PIXEL_TYPES, Encoding
from rhopnn_runtime.image.filters import AxisFilter, Filter
from rhopnn_runtime.image.windows import Shape, Window, shape_of, whole

T = TypeVar("T")
_SUM_FAN_IN = 256
_BANDS_IN_FLIGHT = 2  # one being written to disk, one being computed


class DeviceArrays:
    def __init__(self, gpu: Gpu) -> None:
        gpu.compile()
        self._gpu, self._copy_stream = gpu, gpu.driver.Stream()
        self._filters: dict[AxisFilter, tuple[DeviceImage, DeviceImage]] = {}
        self._pinned: dict[int, np.ndarray] = {}
        self._slots = cycle(range(_BANDS_IN_FLIGHT))
        # The pool must not reuse pixels that the copy stream is still reading.
        self._in_flight: deque[DeviceImage] = deque(maxlen=_BANDS_IN_FLIGHT)

    def close(self) -> None:
        self._copy_stream.synchronize()
        self._in_flight.clear()
        self._filters.clear()
        self._pinned.clear()

    def _send(self, array: np.ndarray) -> DeviceImage:
        image = DeviceImage(self._gpu, (array.shape[0], array.shape[1]), array.dtype)
        self._gpu.upload(array, image.pointer)
        return image

    def upload(self, array: np.ndarray) -> DeviceImage:
        return self._send(array.astype(np.float32, copy=False))

    def zeros(self, shape: Shape) -> DeviceImage:
        image = DeviceImage(self._gpu, shape)
        image[whole(shape)] = 0
        return image

    def filter(
        self,
        by: Filter,
        image: DeviceImage,
        window: Window | None = None,
        times: DeviceImage | None = None,
    ) -> DeviceImage:
        rows, columns = window = window or whole((by.rows.outputs, by.columns.outputs))
        starts = by.rows.starts[rows]
        needed = slice(int(starts.min()), int(starts.max()) + by.rows.weights.shape[1])
        height, width = shape_of(window)
        source = image[needed, slice(None)]
        half = self._filter_axis(by.columns, source, columns, 0, False, (source.shape[0], width))
        result = self._filter_axis(by.rows, half, rows, needed.start, True, (height, width))
        return result if times is None else result * times

    def _filter_axis(
        self,
        axis: AxisFilter,
        image: DeviceImage,
        span: slice,
        origin: int,
        vertical: bool,
        shape: Shape,
    ) -> DeviceImage:
        if axis not in self._filters:
            self._filters[axis] = self._send(axis.starts[:, None]), self._send(axis.weights)
        tables = (np.uintp(table[span, slice(None)].pointer) for table in self._filters[axis])
        numbers = map(np.int32, (axis.weights.shape[1], origin, vertical))
        out = DeviceImage(self._gpu, shape)
        arguments = *image.arguments, *tables, *numbers, np.uintp(out.pointer), *out.extent
        launch_over(self._gpu, out.size, "filter_axis", *arguments)
        return out

    def total(self, image: DeviceImage) -> float:
        while image.size > 1:
            sums = DeviceImage(self._gpu, (1, -(-image.size // _SUM_FAN_IN)))
            launch_over(
                self._gpu,
                sums.size,
                "partial_sums",
                *image.arguments,
                *image.extent,
                *sums.arguments,
            )
            image = sums
        return float(self._gpu.download(image.pointer, (1,))[0])

    def each(self, work: Callable[[Window], T], windows: Sequence[Window]) -> list[T]:
        return [work(window) for window in windows]  # launches only queue, so the GPU stays fed

    def correlation_total(
        self,
        a: DeviceImage,
        b: DeviceImage,
        valid: DeviceImage,
        size: int,
        floors: Floors,
        windows: Sequence[Window],
    ) -> Callable[[], float]:
        rho = DeviceImage(self._gpu, a.shape)
        images = {"a": a.pointer, "b": b.pointer, "valid": valid.pointer, "rho": rho.pointer}
        correlation.forward(self._gpu, (1, *a.shape), size, floors, **images)
        total = self.total(abs(rho))
        return lambda: total

    def blank_pixels(self, shape: Shape, encoding: Encoding) -> DeviceImage:
        pixels = DeviceImage(self._gpu, shape, encoding.dtype)
        self._encode((*NO_IMAGE, *NO_IMAGE), 0, 1, encoding, pixels, NO_IMAGE)
        return pixels

    def encode(
        self,
        values: DeviceImage,
        valid: DeviceImage,
        level: float,
        scale: float,
        to: Encoding,
        pixels: DeviceImage,
        stored: DeviceImage,
    ) -> None:
        self._encode(
            (*values.arguments, *valid.arguments), level, scale, to, pixels, stored.arguments
        )

    def _encode(
        self,
        images: tuple[object, ...],
        level: float,
        scale: float,
        to: Encoding,
        pixels: DeviceImage,
        stored: tuple[object, ...],
    ) -> None:
        launch_over(
            self._gpu,
            pixels.size,
            "encode",
            *images,
            *map(np.float64, (level, scale)),
            np.int32(PIXEL_TYPES.index(to.dtype.str[1:])),
            *map(np.float64, (*to.limits, to.fill)),
            np.int32(to.nodata is not None),
            *map(np.float64, to.beside_nodata),
            *pixels.arguments,
            *stored,
            *pixels.extent,
        )

    def fetch(self, pixels: DeviceImage) -> Callable[[], np.ndarray]:
        gpu, slot = self._gpu, next(self._slots)
        host = self._pinned.get(slot)
        if host is None or (host.shape, host.dtype) != (pixels.shape, pixels.dtype):
            host = self._pinned[slot] = gpu.pinned(pixels.shape, pixels.dtype)
        computed, copied = gpu.driver.Event(), gpu.driver.Event()
        computed.record(gpu.stream)
        self._copy_stream.wait_for_event(computed)
        gpu.driver.memcpy_dtoh_async(host, pixels.pointer, self._copy_stream)
        copied.record(self._copy_stream)
        self._in_flight.append(pixels)

        def wait() -> np.ndarray:
            with gpu.current():
                copied.synchronize()
            return host

        return wait
