"""Reads a labelled array as a Raster, in whichever order it is stored."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from rhopnn_runtime.image.windows import Window, shape_of, spans
from rhopnn_scenes.image.raster import Raster, check_size
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.bands import describe
from rhopnn_scenes.io.readers.labelled.variables import FILLS, LIMITS, Collection, Variable

_BYTES_PER_READ = 64 << 20


def labelled_raster(
    name: str, cube: Variable, others: Collection, axes: Axes, flipped: bool = False
) -> Raster:
    """Without georeferencing. If `flipped`, the last row comes first."""
    shape, count = (
        (cube.shape[axes.row], cube.shape[axes.column]),
        1 if axes.band is None else cube.shape[axes.band],
    )
    check_size(name, count, shape)
    stored = np.dtype(np.float32) if cube.dtype == np.float16 else cube.dtype.newbyteorder("=")
    unsigned = stored.kind == "i" and str(cube.attrs.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    order = np.argsort(np.argsort([axis for axis in axes if axis is not None]))

    def block(bands: slice, rows: slice, columns: slice) -> np.ndarray:
        at = dict(zip(axes, (bands, rows, columns), strict=True))
        values = np.asarray(cube.read(tuple(at.get(axis, 0) for axis in range(len(cube.shape)))))
        return values.transpose(order)[None] if axes.band is None else values.transpose(order)

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        (rows, columns), (height, width) = window, shape_of(window)
        top = shape[0] - rows.stop if flipped else rows.start
        out, first, last = (
            np.empty((len(indexes), height, width), dtype),
            min(indexes),
            max(indexes),
        )
        if axes.band is None or axes.band < min(axes.row, axes.column):
            for band, index in zip(out, indexes, strict=True):
                band[:] = block(slice(index, index + 1), slice(top, top + height), columns)[0]
        else:  # the bands are interleaved, so a run of them costs little more than one
            at_once = max(_BYTES_PER_READ // ((last - first + 1) * width * dtype.itemsize), 1)
            for part in spans(height, at_once):
                run = block(
                    slice(first, last + 1), slice(top + part.start, top + part.stop), columns
                )
                out[:, part] = run[np.subtract(indexes, first)]
        return out[:, ::-1].copy() if flipped else out

    def read_masked(indexes: Sequence[int], window: Window) -> np.ndarray:
        out, (low, high) = read(indexes, window), valid_range()
        return np.ma.MaskedArray(out, np.isin(out, fills) | (out < low) | (out > high))

    def stated(key: str) -> list[float]:
        values = np.ravel(cube.attrs.get(key, ()) if key in (*FILLS, *limits) else ())
        return [*map(float, values.astype(int).astype(dtype) if unsigned else values)]

    @cache
    def valid_range() -> tuple[float, float]:
        """CF gives it in stored values. If it has another kind of type, the values or the range may
        have been unpacked since, so it counts only if most of the middle row lies within it."""
        low = [*stated("valid_range"), *stated("valid_min"), -np.inf][0]
        high = [*stated("valid_range")[1:], *stated("valid_max"), np.inf][0]
        kinds = {np.asarray(cube.attrs[key]).dtype.kind == "f" for key in limits}
        if kinds - {dtype.kind == "f"}:
            row = read([count // 2], (slice(shape[0] // 2, shape[0] // 2 + 1), slice(0, shape[1])))
            row = row[np.isfinite(row) & ~np.isin(row, fills)]
            is_packed = cube.attrs.keys() & {"scale_factor", "add_offset"}
            if is_packed or 2 * ((low <= row) & (row <= high)).sum() <= row.size:
                return -np.inf, np.inf
        return low, high

    limits = [key for key in LIMITS if np.asarray(cube.attrs.get(key)).dtype.kind in "iuf"]
    fills = [*dict.fromkeys(x for key in FILLS for x in stated(key))]
    reader = read_masked if fills[1:] or limits else read
    bands = describe(name, cube, others, axes.band)
    return Raster(name, shape, dtype, bands, reader, nodata=fills[0] if fills else None)
