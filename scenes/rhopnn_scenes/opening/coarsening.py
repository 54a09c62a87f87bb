"""Averages a guide's pixels to a larger size, for `--resolution`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.windows import Window, moved, shape_of, tiles
from rhopnn_scenes.image.filters import AxisFilter
from rhopnn_scenes.image.raster import Raster, compose
from rhopnn_scenes.io.spectral import number
from rhopnn_scenes.opening.ground import is_located, metres_per_pixel

_SAME_SIZE = 0.01
_READ_SIDE = 2048  # fine pixels
_LARGEST_IN_DEGREES = 0.01  # a larger size on a grid of degrees can only be in metres

Factors = tuple[float, float]


def at_resolution(
    files: Sequence[Raster], size: object, cube: Raster, prepared: Callable[[Raster], Raster]
) -> list[Raster]:
    """Files that are coarser stay as they are. `prepared` finds a file's own nodata."""
    wanted = number("--resolution", "the option", size)
    if not 0 < wanted < math.inf:
        raise InputError(f"--resolution must be a pixel's size, such as 5, not {size!r}")
    largest = max(files, key=lambda file: file.shape[0])
    sizes = [_pixel_size(file, wanted, cube, largest) for file in files]
    if wanted < (1 - _SAME_SIZE) * (finest := min(map(min, sizes))):
        raise InputError(
            f"--resolution {wanted:g} is finer than the guide, whose pixels measure {finest:.4g}"
        )
    factors = [(max(wanted / down, 1), max(wanted / across, 1)) for down, across in sizes]
    return [
        _averaged(prepared(file), by) if max(by) > 1 + _SAME_SIZE else file
        for file, by in zip(files, factors, strict=True)
    ]


def _pixel_size(file: Raster, wanted: float, cube: Raster, largest: Raster) -> Factors:
    """Down and across, in the units of `wanted`. On no map, those are the guide's pixels."""
    is_metres = file.crs and file.crs.is_geographic and wanted > _LARGEST_IN_DEGREES
    if (grid := file.transform) and not is_metres:
        return math.hypot(grid.b, grid.e), math.hypot(grid.a, grid.d)
    if is_located(file):
        return metres_per_pixel(file)
    other = cube if is_located(cube) else largest
    down, across = _pixel_size(cube, wanted, cube, cube) if other is cube else (1, 1)
    return down * other.shape[0] / file.shape[0], across * other.shape[1] / file.shape[1]


def _averaged(file: Raster, factors: Factors) -> Raster:
    """A pixel is valid if half of its ground is. A photo stays 8-bit, so that its curve is seen."""
    height, width = (int(size / by + 1e-6) for size, by in zip(file.shape, factors, strict=True))
    if not (height and width):
        raise InputError(f"--resolution is larger than all of {file.name}")
    axes = [*map(_by_area, file.shape, (height, width), factors)]
    dtype = file.dtype if file.dtype in (np.uint8, np.float64) else np.dtype(np.float32)

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        out = np.ma.masked_all((len(indexes), *shape_of(window)), dtype)
        for tile in tiles(shape_of(window), math.ceil(_READ_SIDE / max(factors))):
            (left, rows), (right, columns) = (
                (axis.matrix[span][:, axis.reach(span)], axis.reach(span))
                for axis, span in zip(axes, moved(tile, window), strict=True)
            )
            bands = file.read_bands(indexes, (rows, columns))
            for band, (values, valid) in zip(out, bands, strict=True):
                total, share = (
                    (right @ (left @ x).T).T for x in (np.where(valid, values, 0), valid)
                )
                means = total / np.maximum(share, 1e-6)
                band[tile] = np.ma.MaskedArray(
                    means.round() if dtype.kind == "u" else means, share < 0.5
                )
        out.data[out.mask] = 0 if dtype.kind == "u" else np.nan
        return out

    down, across = factors
    return replace(
        file,
        shape=(height, width),
        dtype=dtype,
        reader=read,
        nodata=None,
        fill=file.declared_nodata if dtype.kind == "u" else np.nan,
        transform=file.transform and compose(file.transform, Affine.scale(across, down)),
        gcps=tuple(
            GroundControlPoint(p.row / down, p.col / across, p.x, p.y, p.z) for p in file.gcps
        ),
        rpcs=file.rpcs and _scaled_rpcs(file.rpcs, factors),
        geolocation=file.geolocation and _averaged(file.geolocation, factors),
        is_slow=True,
    )


def _by_area(inputs: int, outputs: int, factor: float) -> AxisFilter:
    starts = np.arange(outputs)[:, None] * factor
    taps = np.floor(starts).astype(int) + np.arange(math.ceil(factor) + 1)
    shares = (np.minimum(taps + 1, starts + factor) - np.maximum(taps, starts)).clip(0)
    return AxisFilter.from_taps(taps.clip(0, inputs - 1), shares / factor, inputs)


def _scaled_rpcs(rpcs: RPC, factors: Factors) -> RPC:
    """They count from the centre of the first pixel."""
    fields = rpcs.to_dict()
    for axis, factor in zip(("line", "samp"), factors, strict=True):
        fields[f"{axis}_off"] = (fields[f"{axis}_off"] + 0.5) / factor - 0.5
        fields[f"{axis}_scale"] /= factor
    return RPC(**fields)
