"""Joins the files of a guide that lie side by side. Those on the same ground stay further bands."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from rasterio import Affine, warp

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Raster, compose
from rhopnn_runtime.image.windows import Window, moved, shape_of
from rhopnn_runtime.io.gdal_access import gdal, same_crs
from rhopnn_runtime.scene.alignment import placement_on

_SAME_GROUND = 0.8  # of the smaller file: with more overlap, two unnamed files are two bands
_SAME_SIZE = 0.05  # of a pixel's side
_ON_THE_GRID = 0.01  # pixels
_REACH = 4  # pixels: that of the cubic kernel, with some to spare
_BAND_IN_NAME = re.compile(r"(?<![a-z])B0?(\d\d?A?)(?![a-z\d])[^/]*$", re.I)


def mosaicked(files: Sequence[Raster], prepared: Callable[[Raster], Raster]) -> list[Raster]:
    """`prepared` finds a tile's own nodata, so that a neighbour can fill it. Where tiles overlap,
    the first counts. All mosaics are in the CRS of the first file."""
    found: list[_Layer] = []
    for file in files:
        if layer := next((one for one in found if one.takes(file)), None):
            layer.add(file)
        else:
            found.append(_Layer(file))
    layers = [layer.tiles for layer in found]
    for tiles in layers:
        for other in layers:
            if len(tiles) < len(other) and _are_alike(tiles[0], other[0]):
                raise InputError(
                    f"{tiles[-1].name} lies on the same ground as another file of the guide, but "
                    "other tiles have fewer files; give every tile the same bands, in one order"
                )
    return [_mosaic(some, files[0], prepared) if len(some) > 1 else some[0] for some in layers]


class _Layer:
    """Tiles of the same bands. A new one is compared only with those that it touches, or the work
    would grow with the square of their number."""

    def __init__(self, first: Raster) -> None:
        self.tiles, self._extents = [first], np.array([[(0, 0), first.shape]], float)
        self._named = first  # a tile that says which bands it holds, if any does

    def takes(self, file: Raster) -> bool:
        if not (_are_alike(file, self.tiles[0]) and _are_alike(file, self._named)):
            return False
        near = _touching(_extent(file, self.tiles[0]), self._extents)
        return all(_are_tiles(file, self.tiles[number]) for number in near)

    def add(self, file: Raster) -> None:
        self._extents = np.concatenate([self._extents, [_extent(file, self.tiles[0])]])
        self._named = file if _identity(file) else self._named
        self.tiles.append(file)


def _touching(extent: np.ndarray, others: np.ndarray) -> np.ndarray:
    shared = np.minimum(extent[1], others[:, 1]) - np.maximum(extent[0], others[:, 0])
    return np.flatnonzero((shared > 0).all(axis=1))


def _identity(file: Raster) -> tuple[object, ...]:
    """Which bands a file holds, as far as it says."""
    in_name = _BAND_IN_NAME.findall(file.name.upper())
    return tuple(band.wavelength for band in file.bands if band.wavelength) or tuple(in_name[-1:])


def _are_alike(a: Raster, b: Raster) -> bool:
    if not (a.transform and b.transform) or a.count != b.count:
        return False
    if _identity(a) and _identity(b) and _identity(a) != _identity(b):
        return False
    placement = placement_on(a, b)
    return bool(placement and abs(abs(np.linalg.det(placement.matrix)) ** 0.5 - 1) < _SAME_SIZE)


def _extent(file: Raster, other: Raster) -> np.ndarray:
    """The first and the last outer corner of a file, in the pixels of another."""
    placement = placement_on(file, other)
    assert placement
    nodes = np.meshgrid(*(np.linspace(-0.5, size - 0.5, 9) for size in file.shape), indexing="ij")
    found = placement.on_guide(np.array(nodes)).reshape(2, -1) + 0.5
    return np.array([found.min(axis=1), found.max(axis=1)])


def _overlap(a: Raster, b: Raster) -> float:
    first, last = _extent(a, b)
    shared = np.maximum(np.minimum(last, b.shape) - np.maximum(first, 0), 0).prod()
    return float(shared / min(np.prod(a.shape), np.prod(b.shape)))


def _are_tiles(a: Raster, b: Raster) -> bool:
    is_one_band = any(x.wavelength for x in a.bands) and _identity(a) == _identity(b)
    return _are_alike(a, b) and (is_one_band or _overlap(a, b) < _SAME_GROUND)


def _mosaic(
    tiles: Sequence[Raster], leader: Raster, prepared: Callable[[Raster], Raster]
) -> Raster:
    first = next((tile for tile in tiles if same_crs(tile, leader)), tiles[0])
    assert first.transform
    extents = np.array([_extent(tile, first) for tile in tiles])
    starts = np.floor(extents[:, 0] + _ON_THE_GRID).astype(int)
    stops = np.ceil(extents[:, 1] - _ON_THE_GRID).astype(int)
    origin = starts.min(axis=0)
    height, width = (stops.max(axis=0) - origin).tolist()
    grid = replace(
        first,
        name=f"{first.name} and {len(tiles) - 1} more",
        shape=(height, width),
        dtype=np.result_type(*(tile.dtype for tile in tiles)),
        transform=compose(first.transform, Affine.translation(*origin[::-1].tolist())),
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
        hides = tile.declared_nodata is None and any(
            _overlap(tile, tiles[n]) for n in _touching(extent, extents) if tiles[n] is not tile
        )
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
            f"{tile.name} and {first.name} are tiles of one guide, but differ in scale or offset; "
            "convert both with gdal_translate -unscale -ot Float32"
        )


def _lies_on(tile: Raster, first: Raster) -> bool:
    assert tile.transform
    assert first.transform
    onto = compose(~first.transform, tile.transform)
    drift = np.abs([onto.a - 1, onto.b, onto.d, onto.e - 1]).max() * max(tile.shape)
    offsets = (abs(x - round(x)) for x in (onto.c, onto.f))
    return same_crs(tile, first) and max(drift, *offsets) < _ON_THE_GRID


def _resampled(tile: Raster, indexes: Sequence[int], area: Raster) -> tuple[np.ndarray, np.ndarray]:
    out = np.full((len(indexes), *area.shape), np.nan, np.float32)
    rows, columns = (
        slice(max(math.floor(start) - _REACH, 0), min(math.ceil(stop) + _REACH, size))
        for start, stop, size in zip(*_extent(area, tile), tile.shape, strict=True)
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
