"""Joins the tiles of each of an input's layers into one image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from rasterio import warp
from rasterio.control import GroundControlPoint

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Window, moved, shape_of
from rhopnn_scenes.image.longitudes import beside
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.gdal_access import gdal, same_crs
from rhopnn_scenes.opening.layers import extent_on, layers_of, nodes_on, overlaps

_ON_THE_GRID = 0.01  # pixels
_REACH = 4  # pixels: that of the cubic kernel, with some to spare


def mosaicked(
    files: Sequence[Raster], prepared: Callable[[Raster], Raster], is_cube: bool = False
) -> list[Raster]:
    """`prepared` finds a tile's own nodata, so that a neighbour can fill it. Where tiles overlap,
    the first counts. All mosaics are in the CRS of the first file."""
    layers = layers_of(files)
    for first, *others in layers:
        for tile in others:
            _check_joinable(tile, first, is_cube)
    if (most := max(map(len, layers), default=0)) > 1:
        warn(
            f"{files[0].name} and {len(files) - 1} more were joined as {most} tiles of one "
            f"{'cube' if is_cube else 'guide'}, with {sum(x[0].count for x in layers)} band(s)"
        )
    return [_mosaic(some, files[0], prepared) if len(some) > 1 else some[0] for some in layers]


def _check_joinable(tile: Raster, first: Raster, is_cube: bool) -> None:
    """Only a guide's tiles are resampled, and only from one map onto another."""
    if tile.transform and first.transform:
        if is_cube and not _lies_on(tile, first):
            raise InputError(
                f"{tile.name} and {first.name} are tiles of one cube, but not on the same map "
                "grid; sharpen each on its own, or warp one onto the other's grid with gdalwarp"
            )
        return
    are_raw = not any(one.transform or one.geolocation for one in (tile, first))
    if not (are_raw and _lies_on(tile, first)):
        raise InputError(
            f"{tile.name} and {first.name} are tiles, with other ground or the same bands, but "
            "share no grid of pixels; sharpen each on its own, or put both on a map with gdalwarp"
        )


def _mosaic(
    tiles: Sequence[Raster], leader: Raster, prepared: Callable[[Raster], Raster]
) -> Raster:
    first = next((tile for tile in tiles if same_crs(tile, leader)), tiles[0])
    tiles = [beside(tile, first) for tile in tiles]
    extents = np.array([extent_on(tile, first) for tile in tiles])
    starts = np.floor(extents[:, 0] + _ON_THE_GRID).astype(int)
    stops = np.ceil(extents[:, 1] - _ON_THE_GRID).astype(int)
    origin = starts.min(axis=0)
    height, width = (stops.max(axis=0) - origin).tolist()
    top, left = origin.tolist()
    points = (
        GroundControlPoint(p.row + row, p.col + column, p.x, p.y, p.z)
        for tile, (row, column) in zip(tiles, (starts - origin).tolist(), strict=True)
        for p in tile.gcps
    )
    grid = replace(
        replace(first, geolocation=None, looked=None, masks=()).crop(
            (slice(top, top + height), slice(left, left + width))
        ),
        name=f"{first.name} and {len(tiles) - 1} more",
        dtype=np.result_type(*(tile.dtype for tile in tiles)),
        gcps=tuple({(p.row, p.col): p for p in points}.values()),
        nodata=None,
        fill=first.declared_nodata,
        files=tuple(file for tile in tiles for file in tile.files),
        masks=tuple(mask for tile in tiles for mask in tile.masks),
    )
    pieces = []
    for tile, extent, start, stop in zip(
        tiles, extents, (starts - origin).tolist(), (stops - origin).tolist(), strict=True
    ):
        _check_units(tile, first)
        hides = tile.declared_nodata is None and (overlaps(extent, extents) > 1e-9).sum() > 1
        source = cache(partial(prepared if hides else replace, tile))
        pieces.append(
            (_lies_on(tile, first), source, (slice(start[0], stop[0]), slice(start[1], stop[1])))
        )
    pieces.sort(key=lambda piece: not piece[0])  # a tile that needs no resampling is sharper

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        out = np.zeros((len(indexes), *shape_of(window)), grid.dtype)
        missing = np.ones(out.shape, bool)
        for is_aligned, source, place in pieces:
            rows, columns = (
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(window, place, strict=True)
            )
            at = (slice(None), *moved((rows, columns), window, -1))
            if min(rows.stop - rows.start, columns.stop - columns.start) > 0 and missing[at].any():
                if is_aligned:
                    values, valid = source().read(indexes, moved((rows, columns), place, -1))
                else:
                    values, valid = _resampled(source(), indexes, grid.crop((rows, columns)))
                np.copyto(out[at], values, "unsafe", where=valid & missing[at])
                missing[at] &= ~valid
        return np.ma.MaskedArray(out, missing)

    return replace(grid, reader=read, is_slow=True)


def _check_units(tile: Raster, first: Raster) -> None:
    if any(
        (a.scale, a.offset) != (b.scale, b.offset)
        for a, b in zip(tile.bands, first.bands, strict=True)
    ):
        raise InputError(
            f"{tile.name} and {first.name} are tiles of one image, but differ in scale or offset; "
            "convert both with gdal_translate -unscale -ot Float32"
        )


def _lies_on(tile: Raster, first: Raster) -> bool:
    """Whether it has the same grid of pixels, from another corner."""
    if tile.transform and first.transform and not same_crs(tile, first):
        return False
    nodes, found = nodes_on(tile, first)
    return bool(abs(found - nodes - (found - nodes)[:, :1].round()).max() < _ON_THE_GRID)


def _resampled(tile: Raster, indexes: Sequence[int], area: Raster) -> tuple[np.ndarray, np.ndarray]:
    out = np.full((len(indexes), *area.shape), np.nan, np.float32)
    rows, columns = (
        slice(max(math.floor(start) - _REACH, 0), min(math.ceil(stop) + _REACH, size))
        for start, stop, size in zip(*extent_on(area, tile), tile.shape, strict=True)
    )
    if rows.stop > rows.start and columns.stop > columns.start:
        part, crs = tile.crop((rows, columns)), area.crs or tile.crs or "EPSG:3857"
        values, valid = part.read(indexes)
        with gdal():
            warp.reproject(
                np.where(valid, values, np.float32(np.nan)), out,
                src_transform=part.transform, src_crs=part.crs or crs, src_nodata=np.nan,
                dst_transform=area.transform, dst_crs=crs, dst_nodata=np.nan,
                resampling=warp.Resampling.cubic,
            )  # fmt: skip
    valid = np.isfinite(out)
    if area.dtype.kind != "f":
        out = np.nan_to_num(out).round().clip(np.iinfo(area.dtype).min, np.iinfo(area.dtype).max)
    return out, valid
