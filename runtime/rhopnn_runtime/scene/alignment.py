"""Finds how the HS grid lies on the PAN's, from their georeferencing or else from their sizes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from rasterio import Affine

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.raster import Raster, compose
from rhopnn_runtime.image.resampling import grid
from rhopnn_runtime.image.sizes import ratio_from_sizes
from rhopnn_runtime.scene.ground import ground_placement, is_located
from rhopnn_runtime.scene.sampling import Axis
from rhopnn_runtime.scene.warping import Placement

MIN_RATIO, MAX_RATIO = 1.2, 32
_STRAIGHT = 0.1  # PAN pixels: a pair that departs less from plain axes is treated as straight


class Alignment(NamedTuple):
    axes: tuple[Axis, Axis]
    placement: Placement | None  # only where the axes cannot describe the pair
    pan: Raster  # with whatever georeferencing the pair has


def align(hs: Raster, pan: Raster, phase: float | str) -> Alignment:
    """`phase` places the first HS pixel when only sizes are known: a PAN position, "toolbox" for
    `ratio // 2`, or "auto" for grids that share their outer corner."""
    if is_located(hs) and is_located(pan):
        if hs.transform and pan.transform and bool(hs.crs) != bool(pan.crs):
            warn(f"{(pan if hs.crs else hs).name} has no CRS; assuming that of the other input")
            pan = replace(pan, crs=pan.crs or hs.crs)
        axes, placement = _from_ground(hs, pan)
        if not (hs.transform or pan.transform) and _in_one_sensor_geometry(axes, placement):
            return Alignment(_from_sizes(hs, pan, phase), None, pan)
        for axis in axes:
            _check_ratio(hs, pan, axis.ratio)
        return Alignment(axes, placement, pan)
    rows, columns = _from_sizes(hs, pan, phase)
    if hs.transform or pan.transform:
        warn(
            f"{(pan if hs.transform else hs).name} is not georeferenced; assuming that both inputs "
            "cover the same ground"
        )
    if hs.transform:
        left, top = (0.5 - (axis.offset + 0.5) / axis.ratio for axis in (columns, rows))
        to_hs = Affine(1 / columns.ratio, 0, left, 0, 1 / rows.ratio, top)
        pan = replace(pan, crs=hs.crs, transform=compose(hs.transform, to_hs), gcps=())
    return Alignment((rows, columns), None, pan)


def guide_axes(other: Raster, finest: Raster) -> tuple[Axis, Axis]:
    """How one file of a guide lies on the guide's finest file."""
    if is_located(other) and is_located(finest) and (other.transform or finest.transform):
        axes, placement = _from_ground(other, finest)
        if placement:
            raise InputError(
                f"{other.name} and {finest.name} differ in CRS or orientation, but the files of "
                "one guide must share both; warp one onto the other with gdalwarp"
            )
        return axes
    if other.shape == finest.shape:
        return Axis.nested(1, other.shape[0]), Axis.nested(1, other.shape[1])
    return _from_sizes(other, finest, "auto")


def no_overlap(hs: Raster, pan: Raster) -> InputError:
    return InputError(
        f"{hs.name} and {pan.name} do not overlap; check that they show the same place and that "
        "their georeferencing is right"
    )


def _check_ratio(hs: Raster, pan: Raster, ratio: float) -> None:
    if ratio < 1 / MIN_RATIO:
        raise InputError(
            f"{pan.name} is coarser than {hs.name}: the inputs look swapped; give the "
            "hyperspectral cube first and the panchromatic image with --pan"
        )
    if not MIN_RATIO <= ratio <= MAX_RATIO:
        raise InputError(
            f"the pixels of {hs.name} are {ratio:.3g} times the size of those of {pan.name}; "
            f"the ratio must be from {MIN_RATIO} to {MAX_RATIO}"
        )


def _from_ground(hs: Raster, pan: Raster) -> tuple[tuple[Axis, Axis], Placement | None]:
    placement: Placement | None
    if hs.transform and pan.transform and (hs.crs == pan.crs or not (hs.crs and pan.crs)):
        to_pan = compose(~pan.transform, hs.transform)
        matrix = np.array([[to_pan.e, to_pan.d], [to_pan.b, to_pan.a]])
        placement = Placement(matrix, np.array([to_pan.f, to_pan.c]) + (matrix.sum(axis=1) - 1) / 2)
    elif (placement := ground_placement(hs, pan)) is None:
        raise no_overlap(hs, pan)
    matrix = placement.matrix
    drift = abs(matrix[0, 1]) * hs.shape[1] + abs(matrix[1, 0]) * hs.shape[0]
    drift += sum(abs(bend.nodes).max() for bend in placement.bends)
    straight = drift <= _STRAIGHT and min(np.diag(matrix)) > 0
    ratios = np.diag(matrix) if straight else np.hypot(*matrix)
    # Rounding keeps the noise of map coordinates out of the sampling.
    digits = 7 if placement.bends else 10
    rows, columns = (
        Axis(round(ratio, digits), round(offset, digits - 4), *sizes)
        for ratio, offset, *sizes in zip(
            ratios.tolist(), placement.start.tolist(), hs.shape, pan.shape, strict=True
        )
    )
    if straight and not (rows.covered().any() and columns.covered().any()):
        raise no_overlap(hs, pan)
    return (rows, columns), None if straight else placement


def _in_one_sensor_geometry(axes: tuple[Axis, Axis], placement: Placement | None) -> bool:
    """Whether two swaths nest to within an HS pixel. Their sizes then say more than their sensor
    models, which agree only as well as the terrain's height is known."""
    shapes = (axes[0].hs_size, axes[1].hs_size), (axes[0].pan_size, axes[1].pan_size)
    if not (ratio := ratio_from_sizes(*shapes)):
        return False
    nodes = grid(*(np.linspace(0, size - 1, 9) for size in shapes[0]))
    found = (placement or Placement.of_axes(axes)).on_pan(nodes)
    return bool(abs(found - ratio * nodes - (ratio - 1) / 2).max() < ratio)


def _from_sizes(hs: Raster, pan: Raster, phase: float | str) -> tuple[Axis, Axis]:
    sizes = "{} is {} x {} pixels and {} is {} x {}".format(
        hs.name, *hs.shape, pan.name, *pan.shape
    )
    ratio = ratio_from_sizes(hs.shape, pan.shape)
    _check_ratio(hs, pan, ratio or max(sum(pan.shape) / sum(hs.shape), 0.01))
    if ratio is None:
        raise InputError(
            f"the sizes do not fit: {sizes}; crop both to the same ground, or georeference both"
        )
    spare = [high - ratio * low for low, high in zip(hs.shape, pan.shape, strict=True)]
    if not isinstance(phase, str):
        offset = phase
    elif spare == [1 - ratio] * 2:  # as Landsat: the first and the last centres coincide
        offset = 0
    else:
        offset = ratio // 2 if phase == "toolbox" and ratio == int(ratio) else (ratio - 1) / 2
        if max(map(abs, spare)) > 0.5 or 2 * ratio != int(2 * ratio):
            warn(f"{sizes}; assuming a ratio of {ratio:.4g} and a shared top left corner")
    rows, columns = (Axis(ratio, offset, *pair) for pair in zip(hs.shape, pan.shape, strict=True))
    return rows, columns
