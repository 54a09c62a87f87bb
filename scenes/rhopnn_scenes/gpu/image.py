"""A 2-D array in device memory, with just the NumPy operators that fusion uses."""

from enum import IntEnum
from typing import Any

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.image.windows import Shape, Window

_FLOAT = np.dtype(np.float32)


class _Operation(IntEnum):  # in the order of raster.cu
    ADD, SUBTRACT, MULTIPLY, DIVIDE, AT_LEAST, ABSOLUTE, ASSIGN = range(7)


NO_IMAGE = np.uintp(0), np.int32(0)


class DeviceImage:
    def __init__(
        self, gpu: Gpu, shape: Shape, dtype: np.dtype = _FLOAT, memory: Any = None
    ) -> None:
        self.gpu, self.shape, self.dtype, self.pitch = gpu, shape, dtype, shape[1]
        self._memory = gpu.allocate(self.size * dtype.itemsize) if memory is None else memory
        self.pointer = int(self._memory)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def address(self) -> np.uintp:
        return np.uintp(self.pointer)

    @property
    def arguments(self) -> tuple[np.uintp, np.int32]:
        return self.address, np.int32(self.pitch)

    @property
    def extent(self) -> tuple[np.int32, np.int32]:
        return np.int32(self.shape[0]), np.int32(self.shape[1])

    def __getitem__(self, window: Window) -> "DeviceImage":
        rows, columns = (range(size)[span] for size, span in zip(self.shape, window, strict=True))
        view = DeviceImage(self.gpu, (len(rows), len(columns)), self.dtype, self._memory)
        view.pitch = self.pitch
        view.pointer = (
            self.pointer + (rows.start * self.pitch + columns.start) * self.dtype.itemsize
        )
        return view

    def __setitem__(self, window: Window, value: "DeviceImage | float") -> None:
        view = self[window]
        view._combine(_Operation.ASSIGN, value, view)

    def _combine(
        self, operation: _Operation, other: "DeviceImage | float", out: "DeviceImage | None" = None
    ) -> "DeviceImage":
        if isinstance(other, DeviceImage):
            if other.shape != self.shape:
                raise ValueError(f"the shapes {self.shape} and {other.shape} differ")
            second = (*other.arguments, np.float32(0))
        else:
            second = (*NO_IMAGE, np.float32(other))
        out = out or DeviceImage(self.gpu, self.shape)
        arguments = np.int32(operation), *self.arguments, *second, *out.arguments, *self.extent
        self.gpu.launch_over(self.size, "elementwise", *arguments)
        return out

    def __add__(self, other: "DeviceImage | float") -> "DeviceImage":
        return self._combine(_Operation.ADD, other)

    def __sub__(self, other: "DeviceImage | float") -> "DeviceImage":
        return self._combine(_Operation.SUBTRACT, other)

    def __mul__(self, other: "DeviceImage | float") -> "DeviceImage":
        return self._combine(_Operation.MULTIPLY, other)

    def __truediv__(self, other: "DeviceImage | float") -> "DeviceImage":
        return self._combine(_Operation.DIVIDE, other)

    def __ge__(self, other: float) -> "DeviceImage":
        return self._combine(_Operation.AT_LEAST, other)

    def __abs__(self) -> "DeviceImage":
        return self._combine(_Operation.ABSOLUTE, 0)
