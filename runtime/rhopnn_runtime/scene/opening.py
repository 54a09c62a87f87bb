"""From the user's inputs to a checked Scene."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from rasterio.transform import AffineTransformer

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import grown, whole
from rhopnn_runtime.io.inputs import Sources, open_guide, open_product
from rhopnn_runtime.io.readers.borders import mask_undeclared_border
from rhopnn_runtime.io.scratch import decoded_once, held_if_small
from rhopnn_runtime.io.spectral import number
from rhopnn_runtime.scene.alignment import align, guide_axes, no_overlap
from rhopnn_runtime.scene.ground import is_located
from rhopnn_runtime.scene.guides import joined, without_repeats
from rhopnn_runtime.scene.pair import LONGEST_SHIFT, Scene
from rhopnn_runtime.scene.selection import bounds_window, choose_bands

_SLOW_TO_DECODE = (".jp2", ".png", ".jpg", ".jpeg", ".zip")
_MOSTLY_EMPTY, _LARGE_GUIDE = 0.3, 4_000_000  # a share of the guide, and its pixels


def open_scene(
    hs: Sources,
    pan: Sources | None = None,
    *,
    bands: str | Sequence[int] | None = None,
    wavelengths: str | Sequence[float] | None = None,
    bounds: str | Sequence[float] | None = None,
    src_nodata: float | str | None = None,
    phase: float | str = "auto",
) -> Scene:
    files = open_guide(pan)
    finest = min(files, key=_pixel_size, default=None)
    product = open_product(hs, finest.shape if finest else None)
    cube, finest = product.hs, finest or product.pan
    if finest is None:
        raise InputError(f"{cube.name}: holds no panchromatic image; give one with --pan")
    cube = product.swath if product.swath and is_located(finest) and finest.crs else cube
    others = [(file, guide_axes(file, finest)) for file in files if file is not finest]
    axes, placement, image = align(cube, finest, product.phase if phase == "auto" else phase)
    indexes = choose_bands(cube, bands, wavelengths)
    truth = product.truth if product.truth and product.truth.shape == image.shape else None
    scene = Scene(
        _with_nodata(cube, src_nodata, overrides=True),
        _with_nodata(without_repeats(image), src_nodata),
        axes,
        indexes,
        truth=truth,
        placement=placement,
        placed_by_ground=bool(placement or (cube.transform and finest.transform)),
    )
    window = whole(image.shape) if bounds is None else bounds_window(image, bounds)
    scene = scene if bounds is None else scene.crop(window)
    if not _overlaps(scene):
        if bounds is None:
            raise no_overlap(cube, image)
        raise InputError(
            f"--bounds: {bounds!r} lies outside {cube.name}; choose ground that both inputs cover"
        )
    others = [
        (
            _with_nodata(without_repeats(file), src_nodata),
            (rows.crop_pan(window[0]), columns.crop_pan(window[1])),
        )
        for file, (rows, columns) in others
    ]
    _suggest_bounds(scene)
    guide = joined(scene.pan, others)
    is_slow = guide is not scene.pan or any(
        file.suffix.lower() in _SLOW_TO_DECODE for file in guide.files
    )
    return replace(scene, hs=held_if_small(scene.hs), pan=decoded_once(guide) if is_slow else guide)


def _pixel_size(raster: Raster) -> float:
    """Orders the files of a guide, from the finest."""
    if raster.transform:
        return float(f"{abs(raster.transform.determinant):.6g}")
    return 1 / (raster.shape[0] * raster.shape[1])


def _with_nodata(raster: Raster, src_nodata: float | str | None, overrides: bool = False) -> Raster:
    if src_nodata is None:
        return mask_undeclared_border(raster)
    if str(src_nodata).lower() == "none":
        return raster
    value = number("--src-nodata", "the option", src_nodata)
    return replace(raster, nodata=value) if overrides or raster.declared_nodata is None else raster


def _overlaps(scene: Scene) -> bool:
    if not all(covered.any() for covered in scene.covered):
        return False
    return not scene.placement or bool(scene.warped_sampling.on_pan.any())


def _suggest_bounds(scene: Scene) -> None:
    """The output has the guide's grid, and a Sentinel-2 tile is far larger than most cubes."""
    share = np.prod([covered.mean() for covered in scene.covered])
    if share < _MOSTLY_EMPTY and np.prod(scene.pan.shape) > _LARGE_GUIDE and scene.pan.transform:
        rows, columns = (np.flatnonzero(covered)[[0, -1]] + (0, 1) for covered in scene.covered)
        xs, ys = AffineTransformer(scene.pan.transform).xy(rows, columns, offset="ul")
        edges = " ".join(f"{value:.10g}" for value in (min(xs), min(ys), max(xs), max(ys)))
        warn(
            f"{scene.hs.name} covers only {share:.0%} of {scene.pan.name}, so the output will be "
            f"mostly nodata; --bounds {edges} keeps it small"
        )


class Survey(NamedTuple):
    digest: str  # of all pixels that the run will use
    has_gaps: bool  # whether any of them is nodata


def survey(scene: Scene, whole_cube: bool = False, margin: int = LONGEST_SHIFT + 3) -> Survey:
    """Reads every pixel once, so that a damaged file shows before the long work starts.

    With `whole_cube`, the bands that are not chosen count towards the digest too. `margin` is
    the HS pixels around the guide that a measured shift may bring in.
    """
    digest = hashlib.sha1(usedforsecurity=False)
    has_gaps, reach = False, grown(scene.hs_window, margin, scene.hs.shape)
    sources = (
        scene.pan.read_bands(range(scene.pan.count)),
        scene.hs.read_bands(scene.indexes, reach),
    )
    for raster, bands in zip((scene.pan, scene.hs), sources, strict=True):
        has_data, varies = False, raster is scene.hs
        for values, valid in bands:
            digest.update(np.ascontiguousarray(values).data)
            digest.update(np.packbits(valid).data)
            has_gaps |= not valid.all()
            has_data |= bool(valid.any())
            if raster is scene.pan:
                if not valid.any():
                    raise InputError(
                        f"{raster.name}: has no valid pixels where the inputs overlap"
                        + (", in one of its bands; leave that band out" if raster.count > 1 else "")
                    )
                varies |= bool(((values != values.flat[valid.argmax()]) & valid).any())
        if not has_data:
            raise InputError(
                f"{raster.name}: has no valid pixels where the inputs overlap; "
                "check its nodata value, or use --src-nodata none"
            )
        if not varies:
            warn(f"{raster.name} is constant, so it has no detail to add")
    others = sorted(set(range(scene.hs.count)) - set(scene.indexes)) if whole_cube else []
    for values, valid in scene.hs.read_bands(others, reach):
        digest.update(np.where(valid, values, 0).data)
    return Survey(digest.hexdigest(), has_gaps)
