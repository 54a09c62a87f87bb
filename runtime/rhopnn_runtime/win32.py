"""What Linux tells in /proc, and does with madvise, as Windows does it."""

import ctypes
from typing import Any


def _kernel() -> Any:
    return getattr(ctypes, "windll").kernel32  # noqa: B009


def available_memory() -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own size
    _kernel().GlobalMemoryStatusEx(status)
    return int(status[2])


def working_set() -> tuple[int, int]:
    """The bytes that this process holds now, and at its peak."""
    counters = (ctypes.c_uint64 * 9)(72)  # PROCESS_MEMORY_COUNTERS
    _kernel().K32GetProcessMemoryInfo(ctypes.c_void_p(-1), counters, 72)
    return int(counters[2]), int(counters[1])


def release_pages(address: int, size: int) -> None:
    """Unlocking pages that are not locked takes them out of the working set."""
    _kernel().VirtualUnlock(ctypes.c_void_p(address), ctypes.c_size_t(size))
