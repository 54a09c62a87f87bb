"""The threads that share a tile's work, and the memory that its large images take turns in."""

import math
import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from rhopnn_runtime.image.windows import spans
from rhopnn_runtime.system import usable_threads

T = TypeVar("T")
Made = TypeVar("Made")
_LARGE = 1 << 17  # values: a smaller image is worth neither threads nor reuse


class Workers:
    def __init__(self) -> None:
        self.count, self._thread = usable_threads(), threading.local()
        self._pools: dict[int, ThreadPoolExecutor] = {}  # a forked process has none of the threads
        self._idle = defaultdict[int, list[np.ndarray]](list)

    def each(self, work: Callable[[T], Made], items: Sequence[T]) -> list[Made]:
        """Work that is already being shared is not shared again."""
        if min(self.count, len(items)) < 2 or hasattr(self._thread, "is_worker"):
            return [*map(work, items)]
        if (process := os.getpid()) not in self._pools:
            mark = self._thread, "is_worker", True
            self._pools[process] = ThreadPoolExecutor(self.count, "rhopnn", setattr, mark)
        jobs = [self._pools[process].submit(work, item) for item in items]
        wait(jobs)
        return [job.result() for job in jobs]

    def by_rows(self, work: Callable[[slice], object], height: int, values: int) -> None:
        """Shares out the rows of an image, if the work reads or writes many `values`."""
        if values < 4 * _LARGE or hasattr(self._thread, "is_worker"):
            work(slice(0, height))
        else:
            self.each(work, [*spans(height, -(-height // self.count))])

    def empty(self, *shape: int) -> np.ndarray:
        """Float32 memory that is used again once the array and its views are gone. Fresh memory
        costs about as much as filtering it does."""
        if (size := math.prod(shape)) < _LARGE:
            return np.empty(shape, np.float32)
        try:
            memory = self._idle[size].pop()
        except IndexError:
            memory = np.empty(size, np.float32)
        lent = np.frombuffer(memory.data, np.float32)
        weakref.finalize(lent, self._idle[size].append, memory)
        return lent.reshape(shape)

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown(wait=False)
        self._idle.clear()
