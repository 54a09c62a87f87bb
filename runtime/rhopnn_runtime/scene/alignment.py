"""Finds the sampling axes of a pair, from its georeferencing or else from its sizes."""

from dataclasses import replace

from rasterio import Affine

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.raster import Raster, compose
from rhopnn_runtime.image.sizes import ratio_from_sizes
from rhopnn_runtime.scene.sampling import Axis

MIN_RATIO, MAX_RATIO = 1.2, 32


def align(hs: Raster, pan: Raster, phase: float | str) -> tuple[tuple[Axis, Axis], Raster]:
    """The axes, and the PAN with whatever georeferencing the pair has.

    `phase` places the first HS pixel when only sizes are known: a PAN position, "toolbox" for
    `ratio // 2`, or "auto" for grids that share their outer corner.
    """
    if hs.transform and pan.transform:
        if bool(hs.crs) != bool(pan.crs):
            warn(f"{(pan if hs.crs else hs).name} has no CRS; assuming that of the other input")
        return _from_transforms(hs, pan), replace(pan, crs=pan.crs or hs.crs)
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
    return (rows, columns), pan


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


def _from_transforms(hs: Raster, pan: Raster) -> tuple[Axis, Axis]:
    remedy = "warp the PAN onto the HS's CRS and orientation first, with gdalwarp or rio warp"
    if hs.crs and pan.crs and hs.crs != pan.crs:
        codes = hs.crs.to_authority(), pan.crs.to_authority()
        if None in codes or codes[0] != codes[1]:
            raise InputError(
                f"the inputs have different CRSs: {hs.name} has {hs.crs}, {pan.name} has "
                f"{pan.crs}; {remedy}"
            )
    assert hs.transform
    assert pan.transform
    to_pan = compose(~pan.transform, hs.transform)
    drift = abs(to_pan.b) * hs.shape[0] + abs(to_pan.d) * hs.shape[1]
    if drift > 0.1 or min(to_pan.a, to_pan.e) <= 0:
        raise InputError(f"{pan.name} is rotated or flipped against {hs.name}; {remedy}")
    axes = []
    for ratio, edge, hs_size, pan_size in zip(
        (to_pan.e, to_pan.a), (to_pan.f, to_pan.c), hs.shape, pan.shape, strict=True
    ):
        _check_ratio(hs, pan, ratio)
        # Rounding keeps the noise of map coordinates out of the sampling.
        axes.append(Axis(round(ratio, 10), round(edge + (ratio - 1) / 2, 6), hs_size, pan_size))
    if not all(axis.covered().any() for axis in axes):
        raise InputError(
            f"{hs.name} and {pan.name} do not overlap; check that they show the same place and "
            "that their georeferencing is right"
        )
    return axes[0], axes[1]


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
