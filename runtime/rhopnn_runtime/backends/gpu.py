"""What the back ends share that keep a band on the GPU from upload to finished pixels."""

from abc import abstractmethod

import numpy as np

from rhopnn_runtime.backends.base import Backend
from rhopnn_runtime.cuda.arrays import DeviceArrays
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.image import DeviceImage
from rhopnn_runtime.cuda.self_check import check_kernels
from rhopnn_runtime.errors import UnavailableError, warn
from rhopnn_runtime.fusion.arrays.host import HostArrays
from rhopnn_runtime.fusion.arrays.operations import Arrays, Image
from rhopnn_runtime.image.windows import whole
from rhopnn_runtime.network.architecture import HALO
from rhopnn_runtime.scene.sampling import Sampling

TILE_SIZES = (2048, 1536, 1024, 512, 256)  # a few, since each needs an engine of its own
_TILE_SHARE = 0.1  # of the free memory
_FEATURES, _BYTES_AROUND_A_TILE = 48 + 32, 48  # for each of its pixels
# Seven float32 images and the output's pixels, of up to 8 bytes; and some forty at HS size.
_BYTES_PER_PAN_PIXEL, _BYTES_PER_HS_PIXEL = 40, 160
_BYTES_PER_LATTICE_POINT = 64
_USABLE_SHARE = 0.9


def resident_bytes(sampling: Sampling, images: int) -> int:
    """An upper bound on the device memory that a scene takes, besides the network's."""
    guide, hs = (height * width for height, width in (sampling.guide_shape, sampling.hs_shape))
    rows, columns = sampling.lattice
    warp = _BYTES_PER_LATTICE_POINT * rows.hs_size * columns.hs_size if sampling.from_lattice else 0
    return (
        (_BYTES_PER_PAN_PIXEL + 4 * images) * guide
        + (_BYTES_PER_HS_PIXEL + 16 * images) * hs
        + warp
    )


def fitting_tile(free_bytes: int, precision: str) -> int:
    """Large tiles need few launches, but the scene itself must still fit beside one."""
    per_pixel = _FEATURES * np.dtype(precision).itemsize + _BYTES_AROUND_A_TILE
    fitting = (size for size in TILE_SIZES if per_pixel * size**2 <= _TILE_SHARE * free_bytes)
    return next(fitting, TILE_SIZES[-1])


class GpuBackend(Backend):
    """Runs a network of one fixed tile shape, between two fixed device buffers."""

    def __init__(self, index: int, precision: str, tile_size: int | None) -> None:
        super().__init__()
        self.device, self.precision = f"cuda:{index}", precision
        self.gpu = Gpu(index)
        self.resources.enter_context(self.gpu.current())
        self.resources.callback(self._release_gpu)
        try:
            self.tile_size = tile_size or fitting_tile(self.gpu.free_bytes(), precision)
            side = self.tile_size + 2 * HALO
            self._input = DeviceImage(self.gpu, (2 * side, side))  # one channel above the other
            self._output = DeviceImage(self.gpu, (self.tile_size, self.tile_size))
            self._start()
        except BaseException:
            self.close()  # pycuda aborts a process that exits with a context still pushed
            raise

    def _release_gpu(self) -> None:
        for name in ("_input", "_output"):
            vars(self).pop(name, None)
        self.gpu.release()

    @abstractmethod
    def _start(self) -> None:
        """Readies the network, and registers its clean-up with `resources`."""

    @abstractmethod
    def _execute(self) -> None:
        """Queues the network on the GPU's stream."""

    def arrays(self, sampling: Sampling, images: int, host: HostArrays) -> Arrays:
        self.gpu.free_idle_memory()
        needed = resident_bytes(sampling, images) + _BYTES_AROUND_A_TILE * self.tile_size**2
        if needed > _USABLE_SHARE * (free := self.gpu.free_bytes()):
            warn(
                f"the scene needs {needed / _USABLE_SHARE / 1e9:.2g} GB of GPU memory, but only "
                f"{free / 1e9:.2g} GB is free, so only the network runs on the GPU, which is much "
                "slower; free some, or cut the job down with --bounds or --components"
            )
            return host
        try:
            check_kernels(self.gpu)
        except UnavailableError as error:
            warn(f"{error}; only the network runs on the GPU")
            return host
        arrays = DeviceArrays(self.gpu)
        self.resources.callback(arrays.close)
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

    def synchronize(self) -> None:
        self.gpu.synchronize()
