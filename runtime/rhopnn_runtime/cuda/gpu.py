"""One GPU through pycuda: its primary context, a stream, memory and kernels."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np

from rhopnn_runtime.errors import UnavailableError, require

_SOURCES = ("correlation.cu", "raster.cu")
_STAGING_BYTES = 32 << 20


def _driver() -> ModuleType:
    """Loads and starts the driver. TensorRT crashes the process if it is used without one."""
    try:
        driver = require("pycuda.driver", "gpu")
    except UnavailableError:
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            raise UnavailableError(
                "no NVIDIA driver was found; in a container, start it with --gpus all"
            ) from None
        raise
    try:
        driver.init()
    except driver.Error as error:
        raise UnavailableError(f"the NVIDIA driver finds no usable GPU ({error})") from error
    return driver


def gpu_count() -> int:
    return int(_driver().Device.count())


class Gpu:
    """Every method but `current` needs `current` to be in force on the calling thread."""

    def __init__(self, index: int) -> None:
        self.driver = driver = _driver()
        if index >= driver.Device.count():
            raise UnavailableError(
                f"there is no cuda:{index}: {driver.Device.count()} GPU(s) found"
            )
        self.device = driver.Device(index)
        # The primary context is the one that torch, TensorRT and ONNX Runtime use.
        self._context = self.device.retain_primary_context()
        with self.current():
            self.stream = driver.Stream()
            self._pool = importlib.import_module("pycuda.tools").DeviceMemoryPool()
        self._staging: np.ndarray | None = None
        self._staged = 0  # bytes of it that queued copies may be using
        self._module: Any = None
        self._functions: dict[str, Any] = {}

    @contextmanager
    def current(self) -> Iterator[None]:
        self._context.push()
        try:
            yield
        except self.driver.MemoryError as error:
            raise MemoryError(f"on the GPU: {error}") from error
        finally:
            self.driver.Context.pop()

    def describe(self) -> str:
        major, minor = self.device.compute_capability()
        return f"{self.device.name()}, sm_{major}{minor}, driver {self.driver.get_driver_version()}"

    def free_bytes(self) -> int:
        return int(self.driver.mem_get_info()[0])

    def allocate(self, size: int) -> Any:
        """Memory that returns to the pool with its last reference. Work on `stream` may still be
        using it then, since its next user queues behind that work."""
        return self._pool.allocate(size)

    def pinned(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return self.driver.pagelocked_empty(shape, dtype)

    def upload(self, array: np.ndarray, pointer: int) -> None:
        source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        for start in range(0, len(source), _STAGING_BYTES):
            part = source[start : start + _STAGING_BYTES]
            staging = self._stage(len(part))
            staging[:] = part
            self.driver.memcpy_htod_async(pointer + start, staging, self.stream)

    def download(self, pointer: int, shape: tuple[int, ...]) -> np.ndarray:
        result = np.empty(shape, np.float32)
        target = result.reshape(-1).view(np.uint8)
        for start in range(0, len(target), _STAGING_BYTES):
            staging = self._stage(min(len(target) - start, _STAGING_BYTES))
            self.driver.memcpy_dtoh_async(staging, pointer + start, self.stream)
            self.synchronize()
            target[start : start + len(staging)] = staging
        return result

    def synchronize(self) -> None:
        self.stream.synchronize()
        self._staged = 0

    def _stage(self, size: int) -> np.ndarray:
        """Pinned memory that no queued copy is using. It waits only when the buffer is full."""
        if self._staging is None:
            self._staging = self.pinned((_STAGING_BYTES,), np.uint8)
        if self._staged + size > _STAGING_BYTES:
            self.synchronize()
        self._staged += size
        return self._staging[self._staged - size : self._staged]

    def compile(self) -> None:
        """Compiles the kernels for this GPU. pycuda caches the result."""
        if self._module is None:
            source = "\n".join((files(__package__) / name).read_text() for name in _SOURCES)
            try:
                compiler = importlib.import_module("pycuda.compiler")
                self._module = compiler.SourceModule(
                    source, no_extern_c=True, options=["-std=c++17"]
                )
            except (
                Exception
            ) as error:  # a missing nvcc, a failed one and a failed load share no base
                raise UnavailableError(
                    f"the CUDA kernels did not compile ({error}); put nvcc on PATH"
                ) from error

    def launch(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any
    ) -> None:
        """pycuda packs NumPy scalars at their own width, so each must have its parameter's type."""
        if name not in self._functions:
            self.compile()
            self._functions[name] = self._module.get_function(name)
        self._functions[name](*arguments, grid=grid, block=block, stream=self.stream)

    def release(self) -> None:
        self.stream.synchronize()
        self._pool.stop_holding()
        self._functions.clear()
        self._module = self._staging = None
