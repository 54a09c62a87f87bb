"""Finds a border of fill values that a file does not declare as nodata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Window

_NEVER_DATA = (-9999, -32768)
_SMALLEST_ZERO_BORDER = 0.005  # of the frame
_PROBE_BANDS = 6


def _frame(shape: tuple[int, ...]) -> np.ndarray:
    frame = np.ones(shape, bool)
    frame[1:-1, 1:-1] = False
    return frame


def _connected(region: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(region)
    reached = np.zeros(count + 1, bool)
    reached[labels[seeds]] = True
    return reached[labels] & region


def mask_undeclared_border(raster: Raster) -> Raster:
    if raster.nodata is not None or raster.fill is not None:
        return raster
    probe = np.unique(np.linspace(0, raster.count - 1, _PROBE_BANDS).astype(int)).tolist()
    frame, zero = _frame(raster.shape), np.ones(raster.shape, bool)
    advice = "treating it as nodata (--src-nodata none keeps it as data)"
    for values, valid in raster.read_bands(probe):
        edge = values[frame & valid]
        for value in _NEVER_DATA:
            if values.dtype.kind != "u" and (edge.astype(float) == value).any():
                warn(f"{raster.name} has {value} at its edge; {advice}")
                return replace(raster, nodata=value)
        zero &= (values == 0) & valid
    if zero.all() or not zero[frame].any():
        return raster
    outside = _connected(zero, frame)
    if outside.mean() < _SMALLEST_ZERO_BORDER:
        return raster
    warn(f"{raster.name} has a border of zeros; {advice}")

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        # Each band's border may reach further than the shared one. Zeros inside stay data.
        bands = raster.reader(indexes, window)
        borders = [_connected(band == 0, outside[window]) for band in np.ma.getdata(bands)]
        return np.ma.MaskedArray(bands, np.array(borders))

    return replace(raster, reader=read, fill=0)
