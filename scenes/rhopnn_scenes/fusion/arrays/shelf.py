"""Holds guide-sized images: in memory while there is room, and beyond that in scratch files."""

import math
import mmap
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rhopnn_runtime.image.windows import Shape
from rhopnn_runtime.system import release_pages


class Shelf:
    """`room` is in bytes, and the files go into the folder `scratch`."""

    def __init__(self, room: float = math.inf, scratch: Path | None = None) -> None:
        self.room, self._scratch = room, scratch
        self._mapped: list[weakref.ref[mmap.mmap]] = []

    def zeros(self, shape: Shape) -> np.ndarray:
        if 4 * shape[0] * shape[1] <= self.room:
            return self.hold(np.zeros(shape, np.float32))
        return self._in_a_file([np.zeros(shape[1], np.float32)] * shape[0], shape, np.dtype("f4"))

    def hold(self, image: np.ndarray) -> np.ndarray:
        """The image itself, or a copy of it in a file."""
        if image.nbytes > self.room:
            return self._in_a_file(image, (image.shape[0], image.shape[1]), image.dtype)
        self.room -= image.nbytes
        weakref.finalize(image, self._give_back, image.nbytes)
        return image

    def _give_back(self, size: int) -> None:
        self.room += size

    def _in_a_file(self, rows: Iterable[np.ndarray], shape: Shape, dtype: np.dtype) -> np.ndarray:
        with tempfile.TemporaryFile(dir=self._scratch, buffering=1 << 20) as file:
            # Written, not just sized: a full disk under a mapped file would kill the process.
            for row in rows:
                file.write(np.ascontiguousarray(row).data)
            file.flush()
            mapped = mmap.mmap(file.fileno(), 0)
        self._mapped = [*(one for one in self._mapped if one() is not None), weakref.ref(mapped)]
        return np.frombuffer(mapped, dtype).reshape(shape)

    def release_pages(self) -> None:
        for reference in self._mapped:
            if (mapped := reference()) is not None:
                release_pages(mapped)
