"""Brings masks from any grid onto that of the image which they belong to."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.raster import Band, Raster, computed
from rhopnn_runtime.image.resampling import grid, pixel_grid
from rhopnn_runtime.image.sizes import ratio_from_sizes
from rhopnn_runtime.image.windows import Window, moved, shape_of, tiles
from rhopnn_runtime.io.inputs import Sources, listed, open_raster
from rhopnn_runtime.scene.alignment import placement_on
from rhopnn_runtime.scene.ground import is_located
from rhopnn_runtime.scene.sampling import Axis
from rhopnn_runtime.scene.warping import Placement

_MASK_SIDE = 1024  # about how much of a mask is read at once
_GRAZED = 0.02  # of a pixel's side: an overlap this small does not count


def open_masks(sources: Sources | None, label: str) -> list[Raster]:
    """Every pixel that is not 0, in any band, is set."""
    masks = []
    for source in [] if sources is None else listed(sources):
        if not isinstance(source, str | os.PathLike) and source.dtype.kind == "b":
            source = source.astype(np.uint8)
        masks.append(open_raster(source, label).as_mask(lambda values: values != 0))
    return masks


def on_grid(masks: Sequence[Raster], image: Raster, partner: Raster) -> Raster | None:
    """One mask for `image`, which is set at each pixel that a set pixel of `masks` overlaps.

    A mask with no georeferencing is taken to show the ground of `image`, or else that of the
    pair's other image, `partner`, if it has that one's size.
    """
    placed = [(mask, at) for mask in masks if (at := _placement(mask, image, partner))]
    if not masks:
        return None

    def window_of(_: int, window: Window) -> np.ndarray:
        found = np.zeros(shape_of(window), bool)
        for mask, placement in placed:
            side = max(int(_MASK_SIDE / max(abs(placement.matrix).max(), 1)), 1)
            for tile in tiles(found.shape, side):
                found[tile] |= _overlapped(mask, placement, moved(tile, window))
        return found

    files = tuple(file for mask in masks for file in mask.files)
    return replace(computed(masks[0].name, image.shape, [Band()], window_of, np.uint8), files=files)


def _placement(mask: Raster, image: Raster, partner: Raster) -> Placement | None:
    """Where the image's pixels lie on the mask."""
    if not is_located(mask) and mask.shape == partner.shape != image.shape:
        mask = replace(partner, name=mask.name)
    if is_located(mask) and is_located(image):
        if (placement := placement_on(image, mask)) is None or not _meets(placement, image, mask):
            warn(f"{mask.name} does not overlap {image.name}, so it masks nothing")
            return None
        return placement
    if not ratio_from_sizes(*sorted((mask.shape, image.shape))):
        raise InputError(
            f"{mask.name} {mask.shape} does not fit {image.name} {image.shape}; give a mask of the "
            "same ground, or georeference both"
        )
    rows, columns = (Axis.nested(m / n, n) for m, n in zip(mask.shape, image.shape, strict=True))
    return Placement.of_axes((rows, columns))


def _meets(placement: Placement, image: Raster, mask: Raster) -> bool:
    at = placement.on_guide(grid(*(np.linspace(-0.5, n - 0.5, 9) for n in image.shape)))
    return bool((at.max(axis=(1, 2)) > -0.5).all() and (at.min(axis=(1, 2)) < mask.shape).all())


def _overlapped(mask: Raster, placement: Placement, window: Window) -> np.ndarray:
    centres = placement.on_guide(pixel_grid(window).astype(float))
    reach = abs(placement.matrix).sum(axis=1).reshape(2, 1, 1) * (0.5 - _GRAZED)
    sizes = np.reshape(mask.shape, (2, 1, 1))
    first, beyond = (
        np.floor(edge).astype(int).clip(0, sizes)
        for edge in (centres - reach + 0.5, centres + reach + 1.5)
    )
    rows, columns = (slice(int(a.min()), int(b.max())) for a, b in zip(first, beyond, strict=True))
    if 0 in shape_of((rows, columns)):
        return np.zeros(shape_of(window), bool)
    values = mask.read([0], (rows, columns))[0][0]
    if not values.any():
        return np.zeros(shape_of(window), bool)
    sums = np.pad(values.cumsum(0, np.int32).cumsum(1, np.int32), (1, 0))  # a summed-area table
    (top, left), (bottom, right) = (
        x - [[[rows.start]], [[columns.start]]] for x in (first, beyond)
    )
    return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left] > 0
