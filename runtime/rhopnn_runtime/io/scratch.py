"""Keeps decoded bands in a scratch file, for formats that are slow to decode."""

import tempfile
import threading
import weakref
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Window


def decoded_once(raster: Raster) -> Raster:
    """The same raster, each band of which is read from its source only once."""
    file, lock, done = tempfile.TemporaryFile(), threading.Lock(), set[int]()  # noqa: SIM115
    pixels = raster.shape[0] * raster.shape[1]
    value_bytes = pixels * raster.dtype.itemsize

    def band(index: int, window: Window) -> np.ndarray:
        start = index * (value_bytes + pixels)
        with lock:
            if index not in done:
                file.seek(start)
                for plane in raster.read([index]):
                    file.write(np.ascontiguousarray(plane).data)
                file.flush()
                done.add(index)
            values = np.memmap(file, raster.dtype, "r", start, raster.shape)
            valid = np.memmap(file, bool, "r", start + value_bytes, raster.shape)
        return np.ma.MaskedArray(np.array(values[window]), ~valid[window])

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        return np.ma.stack([band(index, window) for index in indexes])

    weakref.finalize(read, file.close)
    return replace(raster, reader=read)
