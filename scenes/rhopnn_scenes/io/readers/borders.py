"""Finds a border of fill values that a file does not declare as nodata."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Shape, Window, shape_of, whole
from rhopnn_scenes.image.patches import Patch, corner_of
from rhopnn_scenes.image.raster import Raster, is_nodata

FILL_CODES = (-9999, -32768, -(2**31))
_HUGE, _MOST_HUGE_FILLS = 1e30, 2  # more such values are data
_SMALLEST_BORDER = 0.005  # of the frame
_PROBE_BANDS, _MOST_CUT_PATCHES, _FEWEST_REPEATS = 6, 12, 4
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


def mask_undeclared_border(raster: Raster, window: Window, is_cube: bool = False) -> Raster:
    """The result holds only within `window`. Beyond it, only a few rows and columns are read."""
    if raster.fill is not None and np.isnan(raster.fill) and not is_cube:
        return raster  # its reader has found the gaps, and it may be slow to decode
    probe = raster.spread_bands(_PROBE_BANDS)
    edge, is_valid = _edge(raster, probe, window)
    numbers = edge[np.isfinite(edge) if raster.declared_nodata is None else is_valid].astype(float)
    huge = np.unique(numbers[abs(numbers) > _HUGE])
    fills = [*FILL_CODES, *(huge if len(huge) <= _MOST_HUGE_FILLS else ())]
    for value in numbers[np.isin(numbers, fills)][:1]:
        warn(f"{raster.name} has {value:g} at its edge; {_ADVICE}")
        return mask_undeclared_border(_without(raster, float(value)), window, is_cube)
    limits = np.iinfo(raster.dtype) if raster.dtype.kind in "iu" else None
    # These values may also be real: a dark lake, or a saturated roof.
    usual = list(dict.fromkeys([0, *((limits.min, limits.max) if limits else ())]))
    for fill in _candidates(edge[:, is_valid.any(axis=0)], usual):
        is_plain = bool(np.all(np.isin(fill, usual) | (fill < 0)))
        if not (is_plain or (is_cube and len(probe) >= 3)):
            continue
        holds = partial(_holds, raster, probe, fill)
        if (region := holds(window)).all() and window == whole(raster.shape):
            continue
        is_zero = not fill.any() and raster.declared_nodata is None
        outside = _border(raster, region, window, lambda at: holds(at).ravel(), is_zero)  # noqa: B023
        if outside is not None and (is_plain or _ends_abruptly(raster, probe, outside, window)):
            named = f"{fill[0]:g}" if (fill == fill[0]).all() else "one value in each band"
            warn(f"{raster.name} has a border of {named if fill.any() else 'zeros'}; {_ADVICE}")
            return _masked(raster, Patch(outside, corner_of(window)))
    return raster


def _edge(raster: Raster, bands: Sequence[int], window: Window) -> list[np.ndarray]:
    """The values around a window's edge, as (bands, pixels), and where they are valid."""
    frame = _frame(shape_of(window))
    edges = [(values[frame], valid[frame]) for values, valid in raster.read_bands(bands, window)]
    return [np.array(part) for part in zip(*edges, strict=True)]


def _candidates(edge: np.ndarray, usual: Sequence[int]) -> list[np.ndarray]:
    """Each is a value for every band: one of the usual ones in all, or the commonest spectrum."""
    found = [np.full(len(edge), x, edge.dtype) for x in usual if (edge == x).all(axis=0).any()]
    spectra, counts = np.unique(np.nan_to_num(edge), axis=1, return_counts=True)
    if len(counts) and counts.max() > _FEWEST_REPEATS:
        commonest = spectra[:, counts.argmax()]
        found += [commonest] * all((commonest != other).any() for other in found)
    return found


def _holds(raster: Raster, bands: Sequence[int], fill: np.ndarray, window: Window) -> np.ndarray:
    same, has_data = np.ones(shape_of(window), bool), np.zeros(shape_of(window), bool)
    for value, (values, valid) in zip(fill, raster.read_bands(bands, window), strict=True):
        same &= (values == value) | ~valid
        has_data |= valid
    return same & has_data


def _ends_abruptly(
    raster: Raster, bands: Sequence[int], outside: np.ndarray, window: Window
) -> bool:
    """The sensor blurs the edge of even ground, such as a saturated cloud, but not that of fill."""
    values, valid = raster.read(bands, window)
    steps = abs(values - values[:, outside][:, :1, None].astype(np.float32))
    distance = scipy.ndimage.distance_transform_cdt(~outside)
    near, far = (steps[valid & (distance == pixels)] for pixels in (1, 4))
    return bool(near.size and far.size and np.median(near) > 0.7 * np.median(far))


def _without(raster: Raster, value: float) -> Raster:
    if raster.declared_nodata is None:
        return replace(raster, nodata=value)

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        values, valid = raster.read(indexes, window)
        return np.ma.MaskedArray(values, ~valid | is_nodata(values, value))

    return replace(raster, reader=read)


def _border(
    raster: Raster,
    region: np.ndarray,
    window: Window,
    holds: Callable[[Window], np.ndarray],
    is_zero: bool,
) -> np.ndarray | None:
    """The patches of a region that reach the file's edge, if they lie as fill does: in a corner, or
    along much of a side. A roof or a lake at the edge seldom does. `is_zero` is for zeros in a file
    that declares no nodata, which need the least evidence."""
    outside, (rows, columns) = (
        _reaching_the_edge(raster.shape, region, window, holds),
        whole(raster.shape),
    )
    if not outside.any() or (window == (rows, columns) and outside.mean() < _SMALLEST_BORDER):
        return None
    sides = [holds((slice(n, n + 1), columns)) for n in (0, rows.stop - 1)]
    sides += [holds((rows, slice(n, n + 1))) for n in (0, columns.stop - 1)]
    longest, in_corner = max(side.mean() for side in sides), any(s[[0, -1]].any() for s in sides)
    if longest >= 0.5 or (in_corner and (is_zero or longest >= 0.25)):
        return outside
    if is_zero:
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


def _masked(raster: Raster, outside: Patch) -> Raster:
    row, column = (np.argwhere(outside.values)[0] + outside.corner).tolist()
    fills = raster.read(range(raster.count), (slice(row, row + 1), slice(column, column + 1)))[0]

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        # Each band's border may reach further than the shared one. The value stays data inside.
        bands, seeds = raster.reader(indexes, window), outside.at(window)
        borders = [_connected(same, seeds) for same in np.ma.getdata(bands) == fills[list(indexes)]]
        return np.ma.MaskedArray(bands, np.array(borders))

    # Only a value that data seldom has can stand for nodata in the output.
    first = float(fills.flat[0])
    is_rare = (fills == first).all() and (
        first == 0 or first in Encoding(raster.dtype, None).limits
    )
    keeps = raster.declared_nodata is not None or not is_rare
    return replace(raster, reader=read, fill=raster.fill if keeps else first)
