"""Spares decoding a file again and again: a small one is kept in memory, and a slow one on disk."""

import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np

from rhopnn_runtime.errors import RhopnnError
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster

_HELD_BYTES = 64 << 20


@contextmanager
def scratch_space(name: object) -> Iterator[None]:
    """Surrounds the writing of a working copy, whose failure is no fault of the input."""
    try:
        yield
    except OSError as error:
        raise RhopnnError(
            f"{tempfile.gettempdir()}: cannot hold a working copy of {name} "
            f"({error.strerror or error}); make room there, or set TMPDIR to a larger disk"
        ) from error


def held_if_small(raster: Raster) -> Raster:
    """The same raster, which is read whole on first use if that takes little memory."""
    if raster.count * np.prod(raster.shape) * (raster.dtype.itemsize + 1) > _HELD_BYTES:
        return raster
    return held(raster)


def held(raster: Raster) -> Raster:
    """The same raster, which is read whole on first use."""
    whole_cube = cache(lambda: raster.read(range(raster.count)))

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        values, valid = (array[(list(indexes), *window)] for array in whole_cube())
        return np.ma.MaskedArray(values, ~valid)

    return replace(raster, reader=read)


def decoded_once(raster: Raster) -> Raster:
    """The same raster, each band of which is read from its source only once."""
    file, lock, done = tempfile.TemporaryFile(buffering=0), threading.Lock(), set[int]()  # noqa: SIM115
    pixels = raster.shape[0] * raster.shape[1]
    value_bytes = pixels * raster.dtype.itemsize

    def band(index: int, window: Window) -> np.ndarray:
        start = index * (value_bytes + pixels)
        with lock:
            if index not in done:
                planes = raster.read([index])
                with scratch_space(raster.name):
                    file.seek(start)
                    for plane in planes:
                        plane.tofile(file)
                done.add(index)
            values = np.memmap(file, raster.dtype, "r", start, raster.shape)
            valid = np.memmap(file, bool, "r", start + value_bytes, raster.shape)
        return np.ma.MaskedArray(np.array(values[window]), ~valid[window])

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        return np.ma.stack([band(index, window) for index in indexes])

    weakref.finalize(read, file.close)
    return replace(raster, reader=read)
