"""Controls the stand-in driver in standin/, on which the real pycuda runs."""

import ctypes
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType

import numpy as np

OUT_OF_MEMORY, BUSY, ILLEGAL_ADDRESS = 2, 46, 700  # CUDA's error numbers
_WORK = ctypes.CFUNCTYPE(None, ctypes.c_size_t)


def as_array(pointer, shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer), dtype).reshape(shape)


class Machine:
    """`machine[name]` reads or sets one of the driver's values, which driver.cpp names.
    `faults` are those of the TensorRT and ONNX Runtime doubles."""

    def __init__(self):
        self._driver = ctypes.CDLL("libcuda.so.1")
        self._driver.standin_get.restype = ctypes.c_longlong
        self._driver.standin_reset()
        self.faults, self.errors, self.ort_calls, self._queued = set(), [], [], {}
        self._callback, self._tickets = _WORK(self._run), 0

    def __getitem__(self, name):
        return self._driver.standin_get(name.encode())

    def __setitem__(self, name, value):
        self._driver.standin_set(name.encode(), ctypes.c_longlong(value))

    def holds(self, pointer, size):
        return self._driver.standin_holds(ctypes.c_size_t(pointer), ctypes.c_size_t(size))

    def adopt(self, pointer, size):
        """Counts a range of host memory as device memory."""
        self._driver.standin_adopt(ctypes.c_size_t(pointer), ctypes.c_size_t(size))

    def queue(self, stream, work):
        self._tickets += 1
        self._queued[self._tickets] = work
        handles = ctypes.c_size_t(stream), self._callback, ctypes.c_size_t(self._tickets)
        assert self._driver.cuLaunchHostFunc(*handles) == 0

    @property
    def queued(self):
        """How much of the doubles' work no stream has waited for."""
        return len(self._queued)

    def _run(self, ticket):
        try:
            self._queued.pop(ticket)()
        except Exception as error:  # it cannot pass through the driver
            self.errors.append(error)

    def synchronize(self, stream):
        with self.foreign_context():
            assert self._driver.cuStreamSynchronize(ctypes.c_size_t(stream)) == 0

    @contextmanager
    def foreign_context(self):
        """As another library makes the context current, unknown to pycuda."""
        self._driver.cuCtxPushCurrent_v2(None)
        yield
        self._driver.cuCtxPopCurrent_v2(None)


def modules(machine, version="10.3.0"):
    """The doubles of TensorRT and ONNX Runtime's CUDA provider by name, for sys.modules."""
    from doubles import ort_cuda, trt

    return {"tensorrt": trt.module(machine, version), "onnxruntime": ort_cuda.module(machine)}


def module_of(name, items):
    module = ModuleType(name)
    vars(module).update(items, __spec__=ModuleSpec(name, None))
    return module
