"""The guide as the method sees it: linear, masked, lined up, or as the mean of its bands."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.windows import Window, moved, shape_of, tiles
from rhopnn_scenes.image.filters import Filter, lanczos
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.patches import grown
from rhopnn_scenes.image.raster import Band, Raster, computed
from rhopnn_scenes.image.statistics import standardise

_TILE, _REACH = 2048, 10


def decoded(guide: Raster, gamma: float) -> Raster:
    """Undoes the gamma curve of an 8-bit picture."""
    if gamma == 1:
        return guide
    table = (255 * np.linspace(0, 1, 256) ** gamma).astype(np.float32)

    def window_of(index: int, window: Window) -> np.ndarray:
        (values,), (valid,) = guide.read([index], window)
        return np.where(valid, table[values], np.float32(np.nan))

    return computed(guide.name, guide.shape, guide.bands, window_of, np.float32)


def without_masked(guide: Raster, mask: Raster | None) -> Raster:
    """The guide with a gap wherever `mask` is not 0."""
    if mask is None:
        return guide

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        values, valid = guide.read(indexes, window)
        return np.ma.MaskedArray(values, ~valid | (mask.read([0], window)[0] != 0))

    return replace(guide, reader=read)


def shifted(guide: Raster, shifts: Sequence[tuple[float, float]]) -> Raster:
    """Each band as it is at a fraction of a pixel from each place. Its gaps stay where they are."""
    if not shifts:
        return guide

    def window_of(index: int, window: Window) -> np.ndarray:
        out = np.empty(shape_of(window), np.float32)
        for tile in tiles(shape_of(window), _TILE):
            around = grown(inner := moved(tile, window), _REACH, guide.shape)
            (values,), (valid,) = guide.read([index], around)
            image, level, deviation = standardise(values, valid)
            axes = zip(moved(inner, around, -1), shifts[index], valid.shape, strict=True)
            by = Filter(*(lanczos(np.arange(s.start, s.stop) + step, n) for s, step, n in axes))
            found = by(fill_gaps(image, valid)) * np.float32(deviation) + np.float32(level)
            out[tile] = np.where(valid[moved(inner, around, -1)], found, np.nan)
        return out

    return computed(guide.name, guide.shape, guide.bands, window_of, np.float32)


def mean_band(guide: Raster) -> Raster:
    """The mean of the bands, where all are valid."""
    if guide.count == 1:
        return guide

    def window_of(_: int, window: Window) -> np.ndarray:
        total = np.zeros(shape_of(window), np.float32)
        for values, valid in guide.read_bands(range(guide.count), window):
            np.add(total, values, out=total, where=valid, casting="unsafe")
            total[~valid] = np.nan
        total /= guide.count
        return total

    return computed(guide.name, guide.shape, [Band()], window_of, np.float32)
