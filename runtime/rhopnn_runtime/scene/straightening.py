"""Makes a straight pair of a warped one, for the work that needs separable sampling."""

from functools import cache

import numpy as np

from rhopnn_runtime.image.gaps import fill_gaps
from rhopnn_runtime.image.raster import computed
from rhopnn_runtime.image.resampling import grid, resampling
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.sampling import Axis, run_steps


def straightened(warped: Scene) -> Scene:
    """The pair with its guide resampled along the HS's rows and columns, if it is warped.

    Tuning and registration need that form. They use it on small regions only.
    """
    if not (warped.placement or warped.field):
        return warped
    sampling, scene = warped.warped_sampling, warped.crop_hs(warped.hs_window)
    rows, columns = (Axis.nested(axis.ratio, axis.hs_size) for axis in sampling.axes)
    positions = sampling.placement.on_pan(grid(rows.positions(), columns.positions()))
    steps, sizes = resampling(warped.pan.shape, positions), np.reshape(warped.pan.shape, (2, 1, 1))
    inside = (abs(positions - (sizes - 1) / 2) <= (sizes + warped.ratio) / 2).all(axis=0)

    @cache
    def band(index: int) -> np.ndarray:
        (values,), (valid,) = warped.guide.read([index])
        level = values[valid].mean(dtype=float) if valid.any() else 0
        image = run_steps(steps, fill_gaps((values - level).astype(np.float32), valid))
        kept = valid.all() or run_steps(steps, valid.astype(np.float32)) > 0.5
        return np.where(inside & kept, image + np.float64(level), np.nan)

    pan = computed(warped.pan.name, inside.shape, warped.pan.bands, lambda i, at: band(i)[at])
    return Scene(
        scene.hs,
        pan,
        (rows, columns),
        warped.indexes,
        hs_corner=scene.hs_corner,
        mtf_gain=warped.mtf_gain,
        trust=scene.trust,
    )
