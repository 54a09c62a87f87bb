"""Brings masks from any grid onto that of the image which they belong to."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Window, moved, shape_of, tiles
from rhopnn_scenes.image.raster import Band, Raster, computed
from rhopnn_scenes.image.resampling import grid, pixel_grid
from rhopnn_scenes.image.sizes import ratio_from_sizes
from rhopnn_scenes.io.inputs import Sources, listed, open_values
from rhopnn_scenes.io.products.parts.clear_masks import hidden_ground, marks_clear_ground
from rhopnn_scenes.opening.alignment import placement_on
from rhopnn_scenes.opening.ground import is_located
from rhopnn_scenes.opening.polygons import drawn_on, holds_polygons
from rhopnn_scenes.opening.selection import bands_named, ranges_in
from rhopnn_scenes.opening.world_grids import across_its_seam
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.warping import Placement

_MASK_SIDE = 1024  # about how much of a mask is read at once
_GRAZED = 0.02  # of a pixel's side: an overlap this small does not count


Values = str | float | Sequence[float] | None


def open_masks(
    given: Sources | None,
    flag: str,
    images: Sequence[Raster],
    band: int | str | None = None,
    hiding: Values = None,
    bits: Values = None,
) -> list[Raster]:
    """A pixel is set if its value in `band` is among `hiding`, or has one of the `bits`. By
    default, any value but 0 counts, in any band. Polygons are drawn on the first of `images` that
    is located. `flag` names the option."""
    sources = [] if given is None else listed(given)
    polygons = list(filter(holds_polygons, sources))
    rasters = [source for source in sources if not any(source is one for one in polygons)]
    if not rasters and any(option is not None for option in (band, hiding, bits)):
        raise InputError(f"{flag}-band, {flag}-bits and {flag}-values need {flag}, with a raster")
    masks = [drawn_on(next(filter(is_located, images), images[0]), one) for one in polygons]
    for source in rasters:
        if not isinstance(source, str | os.PathLike) and source.dtype.kind == "b":
            source = source.astype(np.uint8)
        raster = open_values(source, "mask" if flag == "--mask" else "guide's mask")
        if band is not None:
            names = [one.name for one in raster.bands]
            raster = raster.select(sorted(bands_named(band, names, f"{flag}-band", raster.name)))
        if hiding is not None or bits is not None:
            spans = _spans(hiding, f"{flag}-values")
            masks.append(raster.as_mask(partial(_is_among, spans, _flags(raster, bits, flag))))
        elif marks_clear_ground(raster):
            masks.append(hidden_ground(raster))
        else:
            masks.append(raster.as_mask(lambda values: values != 0))
    return masks


def _spans(values: Values, option: str) -> list[tuple[float, float]]:
    if isinstance(values, str):
        return ranges_in(values, option, "3,8-10", signed=True)
    return [] if values is None else [(value, value) for value in np.ravel(values).tolist()]


def _flags(raster: Raster, bits: Values, flag: str) -> int:
    """The number in which those bits are set. A quality band may have been saved as floats."""
    spans, width = _spans(bits, f"{flag}-bits"), min(8 * raster.dtype.itemsize, 63)
    for bit in (end for span in spans for end in span):
        if bit not in range(width):
            raise InputError(
                f"{flag}-bits: {raster.name} has bits 0 to {width - 1}, not {bit:g}; give each "
                "bit's place, as in 3,4 for Landsat's clouds and shadows"
            )
    return sum({1 << bit for low, high in spans for bit in range(int(low), int(high) + 1)})


def _is_among(spans: list[tuple[float, float]], flags: int, values: np.ndarray) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    if flags:  # NaN counts as every bit
        found |= np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).astype(np.int64) & flags != 0
    for low, high in spans:
        found |= (low <= values) & (values <= high)
    return found


def on_grid(masks: Sequence[Raster], image: Raster, partner: Raster) -> Raster | None:
    """One mask for `image`, which is set at each pixel that a set pixel of `masks` overlaps.

    A mask with no georeferencing is taken to show the ground of `image`, or else that of the
    pair's other image, `partner`, if it has that one's size.
    """
    if is_located(partner) and not is_located(image):  # then the partner says where the ground is
        masks = [on_grid([x], partner, image) or x if is_located(x) else x for x in masks]
    masks = [across_its_seam(mask, image) for mask in masks]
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
