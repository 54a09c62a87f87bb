"""What the back ends share that keep a band on the GPU from upload to finished pixels."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.engines.onnxruntime import OnnxEngine
from rhopnn_runtime.engines.tensorrt import TensorRtEngine
from rhopnn_runtime.errors import UnavailableError, warn
from rhopnn_runtime.image.windows import whole
from rhopnn_runtime.method.network import HALO, INPUT_NAME, OUTPUT_NAME, Weights
from rhopnn_scenes.backends.base import Backend, TimedParts, in_precision
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.gpu.arrays import DeviceArrays
from rhopnn_scenes.gpu.image import DeviceImage
from rhopnn_scenes.gpu.self_check import check_kernels
from rhopnn_scenes.scene.scene import Scene

_FEATURES = 48 + 32  # of each pixel, in the two hidden layers
_BYTES_AROUND_A_TILE = 72  # for each of its pixels: the inputs and the output, and making them
_STRIP_PIXELS, _BYTES_PER_STRIP_PIXEL = 8_000_000, 20
_BYTES_PER_HS_PIXEL, _BYTES_PER_COMPONENT, _BYTES_PER_LATTICE_POINT = 160, 16, 24
_USABLE_SHARE = 0.9
# Each tile size needs an engine of its own. These are the least memory of a device that gets one.
TILE_SIZES = {2048: 15e9, 1536: 10e9, 1024: 3.5e9, 512: 1.5e9, 256: 0}


def network_bytes(tile_size: int, precision: str) -> int:
    """The scratch memory that the network may take for one tile: both hidden layers at once, and a
    little more for the convolutions' own needs."""
    layers = _FEATURES * np.dtype(precision).itemsize * (tile_size + 2 * HALO) ** 2
    return int(1.25 * layers) + (32 << 20)


def strip_rows(width: int) -> int:
    return max(_STRIP_PIXELS // width, 1)


def resident_bytes(scene: Scene, components: int) -> int:
    """An upper bound on the device memory that a scene takes, besides the network's and besides its
    sharp components, which can stay on the host."""
    sampling, bands = scene.sampling, scene.guide.count
    (height, width), hs = sampling.guide_shape, math.prod(sampling.hs_shape)
    # The guide's mean, where there is output, and the image in the making. Then the guide's own
    # bands, and what is mixed from several of them.
    images = 2 + len(scene.by_spectrometer) + (bands + 2 if bands > 1 else scene.excluded().any())
    strip = min(strip_rows(width) + 2 * sampling.correlation_window, height) * width
    # Components that come up for each band take the place of the image in the making.
    streamed = max(4 * components * strip - 4 * height * width, 0)
    lattice = math.prod(scene.sensor.down.shape)
    one_way = 3 * 4 * max(height * scene.sensor.down.shape[1], width * scene.sensor.down.shape[0])
    per_hs = _BYTES_PER_HS_PIXEL + _BYTES_PER_COMPONENT * (components + bands)
    irregular = _BYTES_PER_LATTICE_POINT * (1 + bands) * lattice * (lattice != hs)
    return int(
        4 * images * height * width
        + (_BYTES_PER_STRIP_PIXEL + 8 * (bands - 1)) * strip
        + streamed
        + one_way
        + per_hs * hs
        + irregular * len(scene.by_spectrometer)
    )


def tile_for(shape: tuple[int, ...]) -> int:
    """The least tile size that holds an image."""
    return min((size for size in TILE_SIZES if size >= max(shape)), default=max(TILE_SIZES))


def tile_sizes(device_bytes: int, integrated: bool) -> list[int]:
    """The one for this kind of device, and then the smaller ones. It never depends on what is free,
    so one engine serves every run. An integrated GPU leaves half of its memory to the host."""
    usable = device_bytes / 2 if integrated else device_bytes
    return [size for size, least in TILE_SIZES.items() if usable >= least]


class GpuBackend(Backend):
    """Runs a network of one fixed tile shape, between two fixed device buffers."""

    _engine: TensorRtEngine | OnnxEngine

    def __init__(self, index: int, precision: str, tile_size: int | None) -> None:
        super().__init__()
        self.device, self.precision = f"cuda:{index}", precision
        self.gpu = Gpu(index)
        self._at_work: ExitStack | None = None  # holds the context, and then the scene's arrays
        self._has_good_kernels = False
        self.resume()
        self.resources.callback(self._release_gpu)
        try:
            self.device_name, self.shares_memory = self.gpu.device.name(), self.gpu.is_integrated
            usual = tile_sizes(self.gpu.device.total_memory(), self.shares_memory)
            self.tile_size = self._choose_tile([tile_size] if tile_size else usual)
            side = self.tile_size + 2 * HALO
            self._input = DeviceImage(self.gpu, (2 * side, side))  # one channel above the other
            self._output = DeviceImage(self.gpu, (self.tile_size, self.tile_size))
            self._inputs = {INPUT_NAME: (self._input.pointer, (1, 2, side, side))}
            self._outputs = {OUTPUT_NAME: (self._output.pointer, (1, 1, *self._output.shape))}
            self._start()
        except BaseException:
            self.close()  # pycuda aborts a process that exits with a context still pushed
            raise

    def resume(self) -> None:
        if self._at_work is None:
            with ExitStack() as stack:
                stack.enter_context(self.gpu.current())
                self._at_work = stack.pop_all()

    def rest(self) -> None:
        if (stack := self._at_work) is not None:
            self._at_work = None
            stack.close()

    def close(self) -> None:
        self.rest()
        with self.gpu.current():
            super().close()

    def _release_gpu(self) -> None:
        if engine := vars(self).pop("_engine", None):
            engine.close()
        for name in ("_input", "_output"):
            vars(self).pop(name, None)
        self.gpu.release()

    def _choose_tile(self, sizes: list[int]) -> int:
        return sizes[0]

    @abstractmethod
    def _start(self) -> None:
        """Readies `_engine`."""

    def load(self, weights: Weights) -> None:
        self._engine.load(in_precision(weights, self.precision))

    def _execute(self) -> None:
        self._engine.execute(self._inputs, self._outputs)

    @property
    def device_bytes(self) -> int:
        return network_bytes(self.tile_size, self.precision) + self._bytes_around_a_tile

    @property
    def _bytes_around_a_tile(self) -> int:
        return _BYTES_AROUND_A_TILE * (self.tile_size + 2 * HALO) ** 2

    def arrays(self, scene: Scene, components: int, host: HostArrays, limit: float) -> Arrays:
        self.gpu.free_idle_memory()
        free = _USABLE_SHARE * self.gpu.free_bytes() - self._bytes_around_a_tile
        if (room := min(free, limit) - resident_bytes(scene, components)) < 0:
            cause, remedy = (
                ("is free", "free some") if free < limit else ("is allowed", "raise --max-memory")
            )
            warn(
                f"the scene needs {-room / 1e9:.2g} GB of GPU memory more than {cause}, so only "
                f"the network runs on the GPU, which is much slower; {remedy}, or cut the job down "
                "with --bounds"
            )
            return host
        try:
            if not self._has_good_kernels:
                check_kernels(self.gpu)
        except UnavailableError as error:
            warn(f"{error}; only the network runs on the GPU")
            return host
        arrays = DeviceArrays(self.gpu, strip_rows(scene.guide.shape[1]), room, host)
        assert self._at_work
        self._at_work.callback(self.gpu.free_idle_memory)  # torch may need it for the next scene
        self._at_work.callback(arrays.close)
        self._has_good_kernels = True
        return arrays

    def infer(self, band: Image, guide: Image) -> Image:
        """A device result is good until the next call."""
        (height, width), side = band.shape, self._input.shape[1]
        result = whole((height - 2 * HALO, width - 2 * HALO))
        if isinstance(band, np.ndarray):
            staged = np.zeros((2, side, side), np.float32)
            staged[:, :height, :width] = band, guide
            self.gpu.upload(staged, self._input.pointer)
            self._execute()
            return self.gpu.download(self._output.pointer, self._output.shape)[result]
        if (height, width) != (side, side):  # FFT and Winograd kernels would smear stale values
            self._input[whole(self._input.shape)] = 0
        self._input[:height, :width] = band
        self._input[side : side + height, :width] = guide
        self._execute()
        return self._output[result]

    def timed_parts(self, band: np.ndarray, guide: np.ndarray) -> TimedParts:
        both, gpu = np.stack([band, guide]), self.gpu
        return TimedParts(
            lambda: self._waited_for(partial(gpu.upload, both, self._input.pointer)),
            lambda: self._waited_for(self._execute),
            partial(gpu.download, self._output.pointer, self._output.shape),
        )

    def _waited_for(self, work: Callable[[], None]) -> None:
        work()
        self.synchronize()

    def synchronize(self) -> None:
        self.gpu.synchronize()
