"""Reuses device memory, because allocating and freeing it makes the GPU wait.

pycuda has a pool too, but it aborts the process when memory returns to it from a thread without a
current context, as Python's garbage collector may arrange at any time.
"""

from collections import defaultdict
from types import ModuleType
from typing import Any


class Block:
    """Memory that returns to its pool with its last reference."""

    def __init__(self, allocation: Any, idle: list[Any]) -> None:
        self._allocation, self._idle = allocation, idle

    def __int__(self) -> int:
        return int(self._allocation)

    def __del__(self) -> None:
        self._idle.append(self._allocation)


class Pool:
    def __init__(self, driver: ModuleType) -> None:
        self._driver, self._idle = driver, defaultdict[int, list[Any]](list)

    def allocate(self, size: int) -> Block:
        idle = self._idle[size]
        if idle:
            return Block(idle.pop(), idle)
        try:
            return Block(self._driver.mem_alloc(size), idle)
        except self._driver.MemoryError:
            self.free_idle()
        return Block(self._driver.mem_alloc(size), idle)

    def free_idle(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop().free()
