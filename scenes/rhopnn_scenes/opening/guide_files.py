"""Makes one guide on one grid from the sharp images that the user gives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rhopnn_runtime.image.windows import Window, whole
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.raster import Raster, computed, stacked
from rhopnn_scenes.image.regression import mixed, presence, regress
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.opening.upsampled_bands import halved, upsampled_bands
from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN

_COARSER = 1.2  # a band whose pixels are this much larger than the finest is sharpened first
_RIDGE = 1e-3
_PROBE_SIDE = 256


def without_repeats(guide: Raster) -> Raster:
    """A grey image that was saved as RGB is still one band."""
    if guide.count == 1:
        return guide
    rows, columns = (slice(n // 2, min(n // 2 + _PROBE_SIDE, n)) for n in guide.shape)
    for window in ((rows, columns), None):  # a small window tells most colour images at once
        bands = (values for values, _ in guide.read_bands(range(guide.count), window))
        first = next(bands)
        if not all(np.array_equal(first, other, equal_nan=True) for other in bands):
            return guide
    return guide.select([0])


def joined(finest: Raster, others: Sequence[tuple[Raster, tuple[Axis, Axis]]]) -> Raster:
    """All bands on the grid of `finest`. Each of `others` comes with its axes on that grid."""
    sharp, coarse = [finest], []
    for raster, axes in others:
        if raster.shape == finest.shape and all((a.ratio, a.offset) == (1, 0) for a in axes):
            sharp.append(raster)
        elif max(axis.ratio for axis in axes) < _COARSER:
            sharp.append(_refined(raster, axes, None))
        else:
            coarse.append((raster, axes))
    on_grid = stacked(sharp) if len(sharp) > 1 else finest
    upsampled = upsampled_bands(on_grid)
    if not (upsampled or coarse):
        return on_grid
    fine = on_grid.select([index for index in range(on_grid.count) if index not in upsampled])
    parts = [
        _refined(*halved(on_grid, n, upsampled[n]), fine) if n in upsampled else on_grid.select([n])
        for n in range(on_grid.count)
    ]
    made = stacked([*parts, *(_refined(raster, axes, fine) for raster, axes in coarse)])
    files = on_grid.files + tuple(file for raster, _ in coarse for file in raster.files)
    return replace(
        on_grid,
        dtype=made.dtype,
        bands=made.bands,
        reader=made.reader,
        nodata=None,
        fill=made.fill,
        files=files,
    )


def _refined(raster: Raster, axes: tuple[Axis, Axis], fine: Raster | None) -> Raster:
    """Interpolates a raster onto the finest grid, and adds the detail of the mix of `fine` bands
    that predicts it best (hypersharpening: Selva et al. 2015)."""
    rows, columns = (axis.hs_span() for axis in axes)
    raster = raster.crop((rows, columns))
    sampling = Sampling(axes[0].crop_hs(rows), axes[1].crop_hs(columns), NOMINAL_MTF_GAIN)
    nearest = [axis.nearest(axis.covered()) for axis in sampling.axes]
    smooth = blur(sampling.hs_shape, 1.0)

    @cache
    def reduced() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fine bands as the coarse sensor would see them, their means, and a weight
        for each pixel."""
        assert fine
        lows, levels, shared = [], [], np.ones(sampling.hs_shape, np.float32)
        for values, valid in fine.read_bands(range(fine.count)):
            image, level, deviation = standardise(values, valid)
            coverage = sampling.down(valid.astype(np.float32))
            low = sampling.down(image) / np.maximum(coverage, 1e-3) * deviation
            lows.append(fill_gaps(low, coverage > 0.2))
            levels.append(level)
            shared = np.minimum(shared, presence(coverage))
        return np.array(lows), np.array(levels), shared

    @cache
    def fitted(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the mix leaves of the band, where the band is valid, and the mix's weights."""
        (values,), (valid,) = raster.read([index], whole(raster.shape))
        low = fill_gaps(np.where(valid, values, 0).astype(np.float32), valid)
        if fine is None:
            return low, valid, np.empty(0)
        lows, levels, shared = reduced()
        details = np.array([x - smooth(x) for x in (*lows, low)])
        (weights,) = regress(details[:-1], details[-1:], shared * valid, _RIDGE)
        left = low - mixed(weights, lows) - float(weights @ levels)
        return left, valid, weights

    def window_of(index: int, window: Window) -> np.ndarray:
        left, valid, weights = fitted(index)
        image, (ys, xs) = sampling.up(left, window), window
        kept = valid[np.ix_(nearest[0].starts[ys], nearest[1].starts[xs])]
        kept &= (nearest[0].weights[ys] > 0) & (nearest[1].weights[xs, 0] > 0)
        bands = fine.read_bands(range(fine.count), window) if fine else ()
        for weight, (values, present) in zip(weights, bands, strict=True):
            image += np.float32(weight) * np.where(present, values, 0).astype(np.float32)
            kept &= present
        return np.where(kept, image, np.float32(np.nan))

    made = computed(raster.name, sampling.guide_shape, raster.bands, window_of, np.float32)
    return replace(made, files=raster.files)
