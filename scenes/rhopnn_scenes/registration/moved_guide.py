"""Moves the guide onto the cube, so that the output lies where the cube is stated to."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from rhopnn_runtime.image.windows import Window, moved, shape_of, tiles
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.raster import Band, Raster, computed
from rhopnn_scenes.image.resampling import pixel_grid
from rhopnn_scenes.scene.sampling import run_steps
from rhopnn_scenes.scene.scene import Scene

_TILE, _REACH = 1024, 8  # guide pixels
_CONTINUED = 2  # guide pixels beyond the guide's edge, after which the ground gets no detail
Places = Callable[[Window], np.ndarray]


def with_the_guide_moved(scene: Scene) -> Scene:
    """The scene with no shift and no field left. Its spectrometers keep their own offsets."""
    shift, field = scene.geometry.shift, scene.geometry.field
    if not (any(shift) or field):
        return scene
    placed = scene.with_geometry(shift=(0.0, 0.0), field=None)
    sampling, (height, width) = placed.sampling, scene.guide.shape
    bends = [
        run_steps(sampling.to_lattice, bend.astype(np.float32))
        for bend in (field.at(pixel_grid(placed.hs_window)) if field else ())
    ]

    def places(window: Window) -> np.ndarray:
        """Where the guide shows the ground that belongs at these pixels."""
        found = pixel_grid(window) + np.reshape(shift, (2, 1, 1))
        return found + [sampling.up(bend, window) for bend in bends] if bends else found

    mask = scene.guide_mask and _read_at(scene.guide_mask, places, 0)

    def is_hidden(_: int, window: Window) -> np.ndarray:
        y, x = places(window)
        beyond = np.maximum.reduce([-y, -x, y - height + 1, x - width + 1]) > _CONTINUED
        return beyond | (mask.read([0], window)[0][0] != 0) if mask else beyond

    farthest = max(map(abs, shift)) + max((abs(bend).max() for bend in bends), default=0)
    hidden = computed(scene.guide.name, scene.guide.shape, [Band()], is_hidden, np.uint8)
    return replace(
        placed,
        guide=_read_at(scene.guide, places, 3),
        guide_mask=hidden if mask or farthest > _CONTINUED else None,
    )


def _read_at(raster: Raster, places: Places, order: int) -> Raster:
    """By a spline of this order. An 8-bit picture stays one, so that its gamma can be undone."""
    dtype = raster.dtype if raster.dtype == np.uint8 or not order else np.dtype(np.float32)

    def tile_of(indexes: Sequence[int], tile: Window) -> np.ndarray:
        at = places(tile).clip(0, np.reshape(raster.shape, (2, 1, 1)) - 1)
        rows, columns = (
            slice(max(int(x.min()) - _REACH, 0), min(int(x.max()) + _REACH, size))
            for x, size in zip(at, raster.shape, strict=True)
        )
        at -= np.reshape((rows.start, columns.start), (2, 1, 1))
        nearest, found = tuple(np.rint(at).astype(int)), []
        for values, valid in raster.read_bands(indexes, (rows, columns)):
            image = fill_gaps(np.where(valid, values, 0).astype(np.float32), valid)
            image = scipy.ndimage.map_coordinates(image, at, order=order, mode="nearest")
            image = np.rint(image).clip(0, 255) if dtype == np.uint8 else image
            found.append(np.ma.MaskedArray(image, ~valid[nearest]))
        return np.ma.stack(found)

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        out = np.ma.masked_all((len(indexes), *shape_of(window)), dtype)
        for tile in tiles(shape_of(window), _TILE):
            out[:, tile[0], tile[1]] = tile_of(indexes, moved(tile, window))
        return out

    return replace(raster, dtype=dtype, reader=read, nodata=None)
