"""From the user's inputs to a checked Scene."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import grown
from rhopnn_runtime.io.inputs import Source, Sources, open_product, open_raster
from rhopnn_runtime.io.readers.borders import mask_undeclared_border
from rhopnn_runtime.io.readers.matlab import PAN
from rhopnn_runtime.io.readers.spectral import number
from rhopnn_runtime.scene.alignment import align
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.selection import bounds_window, choose_bands


def open_scene(
    hs: Sources,
    pan: Source | None = None,
    *,
    bands: str | Sequence[int] | None = None,
    wavelengths: str | Sequence[float] | None = None,
    bounds: str | Sequence[float] | None = None,
    src_nodata: float | str | None = None,
    phase: float | str = "auto",
) -> Scene:
    given = None if pan is None else open_raster(pan, "PAN", PAN)
    product = open_product(hs, given.shape if given else None)
    cube, image = product.hs, given or product.pan
    if image is None:
        raise InputError(f"{cube.name}: holds no panchromatic image; give one with --pan")
    axes, image = align(cube, image, product.phase if phase == "auto" else phase)
    indexes = choose_bands(cube, bands, wavelengths)
    image = _single_band(image)
    if src_nodata is None:
        cube, image = mask_undeclared_border(cube), mask_undeclared_border(image)
    elif str(src_nodata).lower() != "none":
        value = number("--src-nodata", "the option", src_nodata)
        cube = replace(cube, nodata=value)
        image = replace(image, nodata=value) if image.declared_nodata is None else image
    truth = product.truth if product.truth and product.truth.shape == image.shape else None
    scene = Scene(cube, image, axes, indexes, truth=truth)
    if bounds is not None:
        scene = scene.crop(bounds_window(image, bounds))
        if not all(covered.any() for covered in scene.covered):
            raise InputError(f"--bounds: {bounds!r} lies outside {cube.name}")
    return scene


def _single_band(pan: Raster) -> Raster:
    """A grey image that was saved as RGB is still one band."""
    if pan.count > 1:
        bands = (values for values, _ in pan.read_bands(range(pan.count)))
        first = next(bands)
        if not all(np.array_equal(first, other, equal_nan=True) for other in bands):
            raise InputError(
                f"{pan.name}: has {pan.count} different bands, but the PAN must have one; "
                "pick it out, for instance with gdal_translate -b 1"
            )
    return pan.select([0])


class Survey(NamedTuple):
    digest: str  # of all pixels that the run will use
    has_gaps: bool  # whether the output needs a nodata value


def survey(scene: Scene, whole_cube: bool = False) -> Survey:
    """Reads every pixel once, so that a damaged file shows before the long work starts.

    With `whole_cube`, the bands that are not chosen count towards the digest too.
    """
    digest = hashlib.sha1(usedforsecurity=False)
    has_gaps = not all(covered.all() for covered in scene.covered)
    reach = grown(scene.hs_window, 3, scene.hs.shape)  # a measured shift may bring these in
    sources = scene.pan.read_bands([0]), scene.hs.read_bands(scene.indexes, reach)
    for raster, bands in zip((scene.pan, scene.hs), sources, strict=True):
        has_data = False
        for values, valid in bands:
            digest.update(np.ascontiguousarray(values).data)
            digest.update(np.packbits(valid).data)
            has_gaps |= not valid.all()
            has_data |= bool(valid.any())
            if (
                raster is scene.pan
                and valid.any()
                and (values[valid] == values.flat[valid.argmax()]).all()
            ):
                warn(f"{raster.name} is constant, so it has no detail to add")
        if not has_data:
            raise InputError(f"{raster.name}: has no valid pixels where the inputs overlap")
    others = sorted(set(range(scene.hs.count)) - set(scene.indexes)) if whole_cube else []
    for values, valid in scene.hs.read_bands(others, reach):
        digest.update(np.where(valid, values, 0).data)
    return Survey(digest.hexdigest(), has_gaps)
