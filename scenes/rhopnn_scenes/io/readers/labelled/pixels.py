"""Reads a labelled array as a Raster, in whichever order it is stored."""

from collections.abc import Sequence

import numpy as np

from rhopnn_runtime.image.windows import Window, shape_of, spans
from rhopnn_scenes.image.raster import Raster, check_size
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.bands import describe
from rhopnn_scenes.io.readers.labelled.variables import FILLS, Collection, Variable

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
        out = out[:, ::-1].copy() if flipped else out
        if len(fills) < 2 and not (low or high):
            return out
        tests = [np.isin(out, fills), *(out < x for x in low), *(out > x for x in high)]
        return np.ma.MaskedArray(out, np.logical_or.reduce(tests))

    def stated(key: str) -> list[float]:
        values = np.ravel(cube.attrs.get(key, ()))
        return [*map(float, values.astype(dtype) if unsigned else values)]

    def limits(key: str) -> list[float]:
        """CF gives them in stored values. If their kind differs, one of the two was unpacked."""
        kind = np.asarray(cube.attrs.get(key, ())).dtype.kind
        return stated(key) if kind in ("f" if dtype.kind == "f" else "iu") else []

    fills, span = [*dict.fromkeys(x for key in FILLS for x in stated(key))], limits("valid_range")
    low, high = span[:1] or limits("valid_min"), span[1:2] or limits("valid_max")
    bands = describe(name, cube, others, axes.band)
    return Raster(name, shape, dtype, bands, read, nodata=fills[0] if fills else None)
