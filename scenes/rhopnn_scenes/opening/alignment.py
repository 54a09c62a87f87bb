"""Finds how the HS grid lies on the guide's, from their georeferencing or else from their sizes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from rasterio import Affine

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.longitudes import beside
from rhopnn_scenes.image.raster import Raster, compose
from rhopnn_scenes.image.resampling import grid
from rhopnn_scenes.image.sizes import ratio_from_sizes
from rhopnn_scenes.opening.ground import ground_placement, is_located
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.warping import Placement

MIN_RATIO, MAX_RATIO = 1.2, 32
_TABLE = 10  # an image that is this many times as long as it is wide may be a list of spectra
_STRAIGHT = 0.1  # guide pixels: a pair that departs less from plain axes is treated as straight


class Alignment(NamedTuple):
    axes: tuple[Axis, Axis]
    placement: Placement | None  # only where the axes cannot describe the pair
    guide: Raster  # with whatever georeferencing the pair has


def align(hs: Raster, guide: Raster, phase: float | str) -> Alignment:
    """`phase` places the first HS pixel when only sizes are known: a guide position, "toolbox" for
    `ratio // 2`, or "auto" for grids that share their outer corner."""
    if is_located(hs) and is_located(guide):
        if hs.transform and guide.transform and bool(hs.crs) != bool(guide.crs):
            warn(f"{(guide if hs.crs else hs).name} has no CRS; assuming that of the other input")
            guide = replace(guide, crs=guide.crs or hs.crs)
        axes, placement = _from_ground(hs, guide)
        if not (hs.transform or guide.transform) and _in_one_sensor_geometry(axes, placement):
            return Alignment(_from_sizes(hs, guide, phase), None, guide)
        for axis in axes:
            _check_ratio(hs, guide, axis.ratio)
        return Alignment(axes, placement, guide)
    rows, columns = _from_sizes(hs, guide, phase)
    if hs.transform or guide.transform:
        warn(
            f"{(guide if hs.transform else hs).name} is not georeferenced; assuming that both "
            f"inputs "
            "cover the same ground"
        )
    if hs.transform:
        left, top = (0.5 - (axis.offset + 0.5) / axis.ratio for axis in (columns, rows))
        to_hs = Affine(1 / columns.ratio, 0, left, 0, 1 / rows.ratio, top)
        guide = replace(guide, crs=hs.crs, transform=compose(hs.transform, to_hs), gcps=())
    return Alignment((rows, columns), None, guide)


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


def no_overlap(hs: Raster, guide: Raster) -> InputError:
    return InputError(
        f"{hs.name} and {guide.name} do not overlap; check that they show the same place and that "
        "their georeferencing is right"
    )


def _check_ratio(hs: Raster, guide: Raster, ratio: float) -> None:
    if ratio < 1 / MIN_RATIO:
        raise InputError(
            f"{guide.name} is coarser than {hs.name}: the inputs look swapped; give the "
            "hyperspectral cube first and the panchromatic image with --pan"
        )
    if not MIN_RATIO <= ratio <= MAX_RATIO:
        raise InputError(
            f"the pixels of {hs.name} are {ratio:.3g} times the size of those of {guide.name}; "
            f"the ratio must be from {MIN_RATIO} to {MAX_RATIO}"
            + ("; --resolution makes the guide coarser" if ratio > MAX_RATIO else "")
        )


def placement_on(image: Raster, other: Raster) -> Placement | None:
    """Where the pixels of one georeferenced image lie on another. None if they are far apart."""
    image = beside(image, other)
    if (
        image.transform
        and other.transform
        and (image.crs == other.crs or not (image.crs and other.crs))
    ):
        onto = compose(~other.transform, image.transform)
        matrix = np.array([[onto.e, onto.d], [onto.b, onto.a]])
        return Placement(matrix, np.array([onto.f, onto.c]) + (matrix.sum(axis=1) - 1) / 2)
    return ground_placement(image, other)


def _from_ground(hs: Raster, guide: Raster) -> tuple[tuple[Axis, Axis], Placement | None]:
    if (placement := placement_on(hs, guide)) is None:
        raise no_overlap(hs, guide)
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
            ratios.tolist(), placement.start.tolist(), hs.shape, guide.shape, strict=True
        )
    )
    if straight and not (rows.covered().any() and columns.covered().any()):
        raise no_overlap(hs, guide)
    return (rows, columns), None if straight else placement


def _in_one_sensor_geometry(axes: tuple[Axis, Axis], placement: Placement | None) -> bool:
    """Whether two swaths nest to within an HS pixel. Their sizes then say more than their sensor
    models, which agree only as well as the terrain's height is known."""
    shapes = (axes[0].hs_size, axes[1].hs_size), (axes[0].guide_size, axes[1].guide_size)
    if not (ratio := ratio_from_sizes(*shapes)):
        return False
    nodes = grid(*(np.linspace(0, size - 1, 9) for size in shapes[0]))
    found = (placement or Placement.of_axes(axes)).on_guide(nodes)
    return bool(abs(found - ratio * nodes - (ratio - 1) / 2).max() < ratio)


def _from_sizes(hs: Raster, guide: Raster, phase: float | str) -> tuple[Axis, Axis]:
    sizes = "{} is {} x {} pixels and {} is {} x {}".format(
        hs.name, *hs.shape, guide.name, *guide.shape
    )
    ratio = ratio_from_sizes(hs.shape, guide.shape)
    if ratio is None and hs.count == 1 and max(hs.shape) > _TABLE * min(hs.shape):
        raise InputError(
            f"the sizes do not fit: {sizes}; if the first is a table of bands and pixels, reshape "
            "it to (rows, columns, bands)"
        )
    _check_ratio(hs, guide, ratio or max(sum(guide.shape) / sum(hs.shape), 0.01))
    if ratio is None:
        raise InputError(
            f"the sizes do not fit: {sizes}; crop both to the same ground, or georeference both"
        )
    spare = [high - ratio * low for low, high in zip(hs.shape, guide.shape, strict=True)]
    if not isinstance(phase, str):
        offset = phase
    elif spare == [1 - ratio] * 2:  # as Landsat: the first and the last centres coincide
        offset = 0
    else:
        offset = ratio // 2 if phase == "toolbox" and ratio == int(ratio) else (ratio - 1) / 2
        if max(map(abs, spare)) > 0.5 or 2 * ratio != int(2 * ratio):
            warn(f"{sizes}; assuming a ratio of {ratio:.4g} and a shared top left corner")
    rows, columns = (Axis(ratio, offset, *pair) for pair in zip(hs.shape, guide.shape, strict=True))
    return rows, columns
