"""Finds a border of fill values that a file does not declare as nodata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Window

_NEVER_DATA = (-9999, -32768, -(2**31))
_HUGE = 1e30
_SMALLEST_BORDER = 0.005  # of the frame
_PROBE_BANDS = 6
_ADVICE = "treating it as nodata (--src-nodata none keeps it as data)"


def _frame(shape: tuple[int, ...]) -> np.ndarray:
    frame = np.ones(shape, bool)
    frame[1:-1, 1:-1] = False
    return frame


def _connected(region: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    labels, count = scipy.ndimage.label(region)
    reached = np.zeros(count + 1, bool)
    reached[labels[seeds]] = True
    return reached[labels] & region


def mask_undeclared_border(raster: Raster) -> Raster:
    if raster.nodata is not None or raster.fill is not None:
        return raster
    probe = np.unique(np.linspace(0, raster.count - 1, _PROBE_BANDS).astype(int)).tolist()
    limits = np.iinfo(raster.dtype) if raster.dtype.kind in "iu" else None
    # These values may also be real: a dark lake, or a saturated roof.
    doubtful = dict.fromkeys([0, *((limits.min, limits.max) if limits else ())])
    frame, shared = _frame(raster.shape), dict.fromkeys(doubtful, np.ones((1, 1), bool))
    for values, valid in raster.read_bands(probe):
        edge = values[frame].astype(float)
        for value in edge[np.isin(edge, _NEVER_DATA) | (abs(edge) > _HUGE) & np.isfinite(edge)][:1]:
            warn(f"{raster.name} has {value:g} at its edge; {_ADVICE}")
            return replace(raster, nodata=float(value))
        shared = {v: at & (values == v) & valid for v, at in shared.items() if (edge == v).any()}
    for value, region in shared.items():
        if not region.all() and (outside := _border(raster.name, region, value)) is not None:
            warn(f"{raster.name} has a border of {value or 'zeros'}; {_ADVICE}")
            return _masked(raster, outside, value)
    return raster


def _border(name: str, region: np.ndarray, value: int) -> np.ndarray | None:
    """The parts of a region that reach the edge, if they lie as fill does: in a corner, or along
    much of a side. A roof or a lake at the edge seldom does."""
    outside = _connected(region, _frame(region.shape))
    if outside.mean() < _SMALLEST_BORDER:
        return None
    longest = max(side.mean() for side in (outside[0], outside[-1], outside[:, 0], outside[:, -1]))
    in_corner = outside[[0, -1]][:, [0, -1]].any()
    if longest >= 0.5 or (in_corner and (value == 0 or longest >= 0.25)):
        return outside
    if value == 0:
        warn(f"{name} has a patch of zeros at its edge, kept as data; --src-nodata 0 masks it")
    return None


def _masked(raster: Raster, outside: np.ndarray, value: int) -> Raster:
    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        # Each band's border may reach further than the shared one. The value stays data inside.
        bands = raster.reader(indexes, window)
        borders = [_connected(band == value, outside[window]) for band in np.ma.getdata(bands)]
        return np.ma.MaskedArray(bands, np.array(borders))

    return replace(raster, reader=read, fill=value)
