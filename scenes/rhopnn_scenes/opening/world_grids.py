"""A grid that goes round the Earth has no edge, so a scene may lie across its first column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from rasterio import Affine

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.longitudes import middle_of
from rhopnn_scenes.image.raster import Raster, compose
from rhopnn_scenes.image.resampling import grid
from rhopnn_scenes.opening.ground import is_located, on_other


def across_its_seam(raster: Raster, scene: Raster) -> Raster:
    """The same raster, which begins half way round if `scene` lies at both of its ends."""
    width, place = raster.shape[1], raster.transform
    if middle_of(raster) is None or not (place and is_located(scene)):
        return raster
    if place.b or abs(abs(place.a) * width - 360) > abs(place.a) / 100:
        return raster
    nodes = grid(*(np.linspace(0, size - 1, 9, dtype=int) for size in scene.shape)).reshape(2, -1)
    columns = on_other(scene, raster, nodes)[1] / width
    if not ((columns < 0.25).any() and (columns > 0.75).any()) or (abs(columns - 0.5) < 0.25).any():
        return raster
    half = width // 2

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        start, stop = window[1].start + half, window[1].stop + half
        spans = slice(start, min(stop, width)), slice(max(start - width, 0), stop - width)
        parts = [raster.reader(indexes, (window[0], x)) for x in spans if x.stop > x.start]
        return np.ma.concatenate(parts, axis=2)

    return replace(raster, reader=read, transform=compose(place, Affine.translation(half, 0)))
