"""One GPU through pycuda: its primary context, a stream, memory and kernels."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from rhopnn_runtime.cuda.compiling import kernel_image
from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.cuda.hardware import (
    container_advice,
    driver_library,
    gpu_extra,
)
from rhopnn_runtime.cuda.pool import Block, Pool
from rhopnn_runtime.errors import UnavailableError, require
from rhopnn_runtime.system import available_memory

_STAGING_BYTES, _THREADS = 32 << 20, 256


def require_driver() -> None:
    if sys.platform != "linux":
        raise UnavailableError("rhopnn uses a GPU only on Linux")
    if driver_library() is None:
        raise UnavailableError(f"no NVIDIA driver was found; install it, or {container_advice()}")


def _driver() -> ModuleType:
    """Loads and starts the driver. TensorRT crashes the process if it is used without one."""
    require_driver()
    driver = require("pycuda.driver", gpu_extra())
    try:
        driver.init()
    except driver.Error as error:
        raise UnavailableError(
            f"the NVIDIA driver finds no usable GPU ({error}); {container_advice()}"
        ) from error
    return driver


_used: set[int] = set()  # the GPUs whose context this process has taken


def has_broken_context() -> bool:
    """After some errors, such as an illegal address, CUDA fails until the process ends."""
    try:
        for index in sorted(_used):
            gpu = Gpu(index)
            with gpu.current():
                gpu.synchronize()
        torch = sys.modules.get("torch")
        if torch and torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except Exception:  # pycuda's and torch's errors share no base
        return True
    return False


@cache
def _primary_context(driver: ModuleType, index: int) -> Any:
    """The context that torch, TensorRT and ONNX Runtime use too.

    When pycuda drops its object, it detaches that context from under them. So the object is never
    dropped, not even as Python exits.
    """
    context = driver.Device(index).retain_primary_context()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(context))
    _used.add(index)
    return context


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
        self.index, self.device = index, driver.Device(index)
        try:
            self._context = _primary_context(driver, index)
            with self.current():
                self.stream = driver.Stream()
        except driver.Error as error:
            raise UnavailableError(explain(error)) from error
        self._pool = Pool(driver)
        self._staging: np.ndarray | None = None
        self._staged = 0  # bytes of it that queued copies may be using
        self._module: Any = None
        self._functions: dict[str, Any] = {}

    @contextmanager
    def current(self) -> Iterator[None]:
        self._context.push()
        try:
            yield
        finally:
            self.driver.Context.pop()

    def describe(self) -> str:
        major, minor = self.device.compute_capability()
        return f"{self.device.name()}, sm_{major}{minor}, driver {self.driver.get_driver_version()}"

    def free_bytes(self) -> int:
        """A Jetson's GPU shares main memory, and its driver counts the file cache as used."""
        free = int(self.driver.mem_get_info()[0])
        return max(free, available_memory() or 0) if self.is_integrated else free

    @property
    def is_integrated(self) -> bool:
        return bool(self.device.get_attribute(self.driver.device_attribute.INTEGRATED))

    def allocate(self, size: int) -> Block:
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

    def download(self, pointer: int, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
        result = np.empty(shape, dtype)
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

    def settle(self) -> None:
        """Waits before memory is freed. After a failure, that failure is the one to report."""
        with suppress(self.driver.Error):
            self.synchronize()

    def _stage(self, size: int) -> np.ndarray:
        """Pinned memory that no queued copy is using. It waits only when the buffer is full."""
        if self._staging is None:
            self._staging = self.pinned((_STAGING_BYTES,), np.uint8)
        if self._staged + size > _STAGING_BYTES:
            self.synchronize()
        self._staged += size
        return self._staging[self._staged - size : self._staged]

    def compile(self) -> None:
        if self._module is None:
            architecture = "sm_{}{}".format(*self.device.compute_capability())
            image = kernel_image(architecture, self.driver.get_driver_version())
            try:
                self._module = self.driver.module_from_buffer(image)
            except self.driver.Error as error:
                raise UnavailableError(
                    f"the driver cannot load the CUDA kernels ({error}); use an nvcc that is no "
                    "newer than the driver, and empty the cache"
                ) from error

    def free_idle_memory(self) -> None:
        self._pool.free_idle()

    def launch(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any
    ) -> None:
        """pycuda packs NumPy scalars at their own width, so each must have its parameter's type."""
        if name not in self._functions:
            self.compile()
            self._functions[name] = self._module.get_function(name)
        self._functions[name](*arguments, grid=grid, block=block, stream=self.stream)

    def launch_over(self, count: int, name: str, *arguments: Any) -> None:
        """With one thread for each of `count` values."""
        self.launch(name, (-(-count // _THREADS), 1, 1), (_THREADS, 1, 1), *arguments)

    def release(self) -> None:
        with suppress(self.driver.Error):  # after a failure, that failure is the one to report
            self.stream.synchronize()
            self._pool.free_idle()
        self._functions.clear()
        self._module = self._staging = None
