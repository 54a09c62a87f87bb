"""Finds a border of fill values that a file does not declare as nodata."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Patch, Shape, Window, corner_of, shape_of, whole

_NEVER_DATA = (-9999, -32768, -(2**31))
_HUGE = 1e30
_SMALLEST_BORDER = 0.005  # of the frame
_PROBE_BANDS, _MOST_CUT_PATCHES = 6, 12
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


def mask_undeclared_border(raster: Raster, window: Window) -> Raster:
    """The result holds only within `window`. Beyond it, only a few rows and columns are read."""
    if raster.nodata is not None or raster.fill is not None:
        return raster
    probe = np.unique(np.linspace(0, raster.count - 1, _PROBE_BANDS).astype(int)).tolist()
    limits = np.iinfo(raster.dtype) if raster.dtype.kind in "iu" else None
    # These values may also be real: a dark lake, or a saturated roof.
    doubtful = dict.fromkeys([0, *((limits.min, limits.max) if limits else ())])
    frame, shared = _frame(shape_of(window)), dict.fromkeys(doubtful, np.ones((1, 1), bool))
    for values, valid in raster.read_bands(probe, window):
        edge = values[frame].astype(float)
        for value in edge[np.isin(edge, _NEVER_DATA) | (abs(edge) > _HUGE) & np.isfinite(edge)][:1]:
            warn(f"{raster.name} has {value:g} at its edge; {_ADVICE}")
            return replace(raster, nodata=float(value))
        shared = {v: at & (values == v) & valid for v, at in shared.items() if (edge == v).any()}
    for value, region in shared.items():
        if not (region.all() and window == whole(raster.shape)):
            holds = partial(_holds, raster, probe, value)
            if (outside := _border(raster, region, window, holds, value)) is not None:
                warn(f"{raster.name} has a border of {value or 'zeros'}; {_ADVICE}")
                return _masked(raster, Patch(outside, corner_of(window)), value)
    return raster


def _holds(raster: Raster, bands: Sequence[int], value: int, window: Window) -> np.ndarray:
    values, valid = raster.read(bands, window)
    return np.ravel(((values == value) & valid).all(axis=0))


def _border(
    raster: Raster,
    region: np.ndarray,
    window: Window,
    holds: Callable[[Window], np.ndarray],
    value: int,
) -> np.ndarray | None:
    """The patches of a region that reach the file's edge, if they lie as fill does: in a corner, or
    along much of a side. A roof or a lake at the edge seldom does."""
    outside, (rows, columns) = (
        _reaching_the_edge(raster.shape, region, window, holds),
        whole(raster.shape),
    )
    if not outside.any() or (window == (rows, columns) and outside.mean() < _SMALLEST_BORDER):
        return None
    sides = [holds((slice(n, n + 1), columns)) for n in (0, rows.stop - 1)]
    sides += [holds((rows, slice(n, n + 1))) for n in (0, columns.stop - 1)]
    longest, in_corner = max(side.mean() for side in sides), any(s[[0, -1]].any() for s in sides)
    if longest >= 0.5 or (in_corner and (value == 0 or longest >= 0.25)):
        return outside
    if value == 0:
        warn(
            f"{raster.name} has a patch of zeros at its edge, kept as data; --src-nodata 0 masks it"
        )
    return None


def _reaching_the_edge(
    shape: Shape, region: np.ndarray, window: Window, holds: Callable[[Window], np.ndarray]
) -> np.ndarray:
    """Fill surrounds a swath, so where the window cuts it, it runs straight on to the file's
    edge."""
    seeds, frame = np.zeros_like(region), _frame(region.shape)
    for axis, (span, size) in enumerate(zip(window, shape, strict=True)):
        for end, at_the_edge in ((0, span.start == 0), (-1, span.stop == size)):
            np.moveaxis(seeds, axis, 0)[end] |= at_the_edge
    outside = _connected(region, seeds)
    for _ in range(_MOST_CUT_PATCHES):
        if not len(places := np.argwhere(region & frame & ~seeds & ~outside)):
            break
        seed = np.zeros_like(region)
        seed[tuple(place := places[len(places) // 2])] = True
        row, column = (place + corner_of(window)).tolist()
        across = holds((slice(row, row + 1), slice(0, shape[1])))
        down = holds((slice(0, shape[0]), slice(column, column + 1)))
        rays = across[: column + 1], across[column:], down[: row + 1], down[row:]
        (outside if any(ray.all() for ray in rays) else seeds)[_connected(region, seed)] = True
    return outside


def _masked(raster: Raster, outside: Patch, value: int) -> Raster:
    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        # Each band's border may reach further than the shared one. The value stays data inside.
        bands, seeds = raster.reader(indexes, window), outside.at(window)
        borders = [_connected(band == value, seeds) for band in np.ma.getdata(bands)]
        return np.ma.MaskedArray(bands, np.array(borders))

    return replace(raster, reader=read, fill=value)
