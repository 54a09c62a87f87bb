"""Makes a straight pair of a warped one, for the work that needs separable sampling."""

from dataclasses import replace
from functools import cache

import numpy as np

from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.raster import computed
from rhopnn_scenes.image.resampling import grid, resampling
from rhopnn_scenes.scene.sampling import Axis, run_steps
from rhopnn_scenes.scene.scene import Scene


def straightened(warped: Scene) -> Scene:
    """The pair with its guide resampled along the HS's rows and columns, if it is warped.

    Tuning and registration need that form. They use it on small regions only.
    """
    if not (warped.placement or warped.geometry.field):
        return warped
    sampling, scene = warped.warped_sampling, warped.crop_hs(warped.hs_window)
    rows, columns = (Axis.nested(axis.ratio, axis.hs_size) for axis in sampling.axes)
    positions = sampling.placement.on_guide(grid(rows.positions(), columns.positions()))
    steps, sizes = (
        resampling(warped.guide.shape, positions),
        np.reshape(warped.guide.shape, (2, 1, 1)),
    )
    inside = (abs(positions - (sizes - 1) / 2) <= (sizes + warped.ratio) / 2).all(axis=0)

    @cache
    def band(index: int) -> np.ndarray:
        (values,), (valid,) = warped.linear_guide.read([index])
        level = values[valid].mean(dtype=float) if valid.any() else 0
        image = run_steps(steps, fill_gaps((values - level).astype(np.float32), valid))
        kept = valid.all() or run_steps(steps, valid.astype(np.float32)) > 0.5
        return np.where(inside & kept, image + np.float64(level), np.nan)

    guide = computed(warped.guide.name, inside.shape, warped.guide.bands, lambda i, at: band(i)[at])
    return Scene(
        scene.hs,
        guide,
        (rows, columns),
        warped.indexes,
        hs_corner=scene.hs_corner,
        hs_mask=scene.hs_mask,
        geometry=replace(
            scene.geometry,
            shift=(0, 0),
            field=None,
            spectrometers=(),
            guide_shifts=(),
            guide_gamma=1,
        ),
        trouble=scene.trouble,
        guide_errors=scene.guide_errors,
        sample_rule=scene.sample_rule,
    )
