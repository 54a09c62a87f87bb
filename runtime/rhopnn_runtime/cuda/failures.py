"""Turns what the GPU libraries raise into errors that say what to do."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from rhopnn_runtime.cuda.hardware import ask_driver
from rhopnn_runtime.errors import RhopnnError
from rhopnn_runtime.text import one_line

_OUT_OF_MEMORY = re.compile(r"out of memory|OutOfMemory|failed to allocate|ALLOC_FAILED", re.I)
_BUSY = re.compile(r"busy or unavailable|already in use", re.I)
_OLD_DRIVER = re.compile(r"factory function returned nullptr|driver.*(insufficient|too old)", re.I)
_OF_THE_GPU = re.compile(r"\bcu[A-Z]\w+ failed|CUDA|CUDNN|CUBLAS|BFCArena")


class GpuError(RhopnnError):
    """The GPU failed in the middle of a run."""


class DeviceMemoryError(RhopnnError, MemoryError):
    """The GPU's memory is used up."""


def explain(error: BaseException) -> str:
    """The error, with its likely cause and the remedy."""
    text = one_line(error if isinstance(error, RhopnnError) else f"{type(error).__name__}: {error}")
    if isinstance(error, RhopnnError):
        return text
    if _OUT_OF_MEMORY.search(text):
        return (
            f"the GPU ran out of memory ({text}); stop other programs on it, cut the job down with "
            "--bounds, or use --device cpu"
        )
    if _BUSY.search(text):
        return f"the GPU is busy ({text}); wait for the other program, or choose another --device"
    if _OLD_DRIVER.search(text):
        return (
            f"the NVIDIA driver is probably too old ({text}): it supports CUDA "
            f"{ask_driver()['cuda_version']}, and packages for CUDA 13 need driver 580; update it, "
            "or install the packages for CUDA 12"
        )
    return f"{text}; `rhopnn doctor` checks the GPU"


@contextmanager
def explaining_gpu_failures() -> Iterator[None]:
    """pycuda, torch and ONNX Runtime share no error type, so their messages are matched."""
    try:
        yield
    except Exception as error:
        if isinstance(error, RhopnnError) or not _OF_THE_GPU.search(str(error)):
            raise
        if _OUT_OF_MEMORY.search(str(error)):
            raise DeviceMemoryError(explain(error)) from error
        raise GpuError(f"the GPU failed: {explain(error)}") from error
