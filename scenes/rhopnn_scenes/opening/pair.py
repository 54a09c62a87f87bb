"""From the user's inputs to a checked Scene."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from rasterio.transform import AffineTransformer

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Window, whole
from rhopnn_scenes.image.patches import grown
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.inputs import Sources, open_guide, open_product
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.io.scratch import decoded_once, held_if_small
from rhopnn_scenes.opening.alignment import align, guide_axes, no_overlap
from rhopnn_scenes.opening.coarsening import at_resolution
from rhopnn_scenes.opening.given_bands import Wavelengths, with_given_bands
from rhopnn_scenes.opening.ground import is_located
from rhopnn_scenes.opening.guide_bands import chosen_bands, without_empty
from rhopnn_scenes.opening.guide_files import joined, without_repeats
from rhopnn_scenes.opening.masks import Values, on_grid, open_masks
from rhopnn_scenes.opening.mosaic import mosaicked
from rhopnn_scenes.opening.nodata import Nodata
from rhopnn_scenes.opening.selection import BandChoice, bounds_window, choose_bands, in_units_of
from rhopnn_scenes.opening.world_grids import across_its_seam
from rhopnn_scenes.scene.pair import Pair
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.scene import Scene

_SLOW_TO_DECODE = (".jp2", ".png", ".jpg", ".jpeg", ".zip")
_MARGIN = 16  # HS pixels: the reach of undoing the blur, and of interpolating the result
_MOSTLY_EMPTY, _LARGE_GUIDE = 0.3, 4_000_000  # a share of the guide, and its pixels


def open_scene(
    hs: Sources,
    guide: Sources | None = None,
    *,
    bands: str | Sequence[int] | None = None,
    wavelengths: str | Sequence[float] | None = None,
    bounds: str | Sequence[float] | None = None,
    bounds_crs: object = None,
    src_nodata: float | str | None = None,
    phase: float | str = "auto",
    pan_bands: BandChoice = None,
    resolution: float | str | None = None,
    mask: Sources | None = None,
    mask_band: int | str | None = None,
    mask_values: Values = None,
    guide_mask: Sources | None = None,
    pan_mask_band: int | str | None = None,
    pan_mask_values: Values = None,
    product_masks: bool = True,
    margin: bool = True,
    band_wavelengths: Wavelengths = None,
    bad_bands: BandChoice = None,
    mask_bits: Values = None,
    pan_mask_bits: Values = None,
    keeps_wild_values: bool = False,
) -> Scene:
    """With `margin`, a scene that `bounds` cut out also holds the ground around them."""
    nodata = Nodata(src_nodata, keeps_wild_values)

    def prepared(file: Raster, is_cube: bool = False) -> Raster:
        return (nodata.fill_in if is_cube else nodata.found_in)(file, whole(file.shape), is_cube)

    files = mosaicked(open_guide(guide), prepared)
    product = open_product(
        hs,
        min(files, key=_pixel_size).shape if files else None,
        partial(mosaicked, prepared=partial(prepared, is_cube=True), is_cube=True),
    )
    cube, is_given = product.hs, bool(files)
    if not (files := files or ([product.guide] if product.guide else [])):
        raise InputError(f"{cube.name}: holds no panchromatic image; give one with --pan")
    files, phase = chosen_bands(files, pan_bands), product.phase if phase == "auto" else phase
    finest = min(files, key=_pixel_size)
    if resolution is not None:
        files, stated = at_resolution(files, resolution, cube, prepared), finest
        finest = min(files, key=_pixel_size)
        phase = _coarser_phase(phase, cube, stated, finest)
    if product.swath and is_given and is_located(finest) and finest.crs:
        cube = product.swath
    cube = with_given_bands(across_its_seam(cube, finest), band_wavelengths, bad_bands)
    others = [(file, guide_axes(file, finest)) for file in files if file is not finest]
    try:
        axes, placement, image = align(cube, finest, phase)
    except InputError as error:
        if resolution is None:
            raise
        align(cube, stated, phase)  # the inputs' own fault comes first
        raise InputError(
            f"--resolution {resolution} is too near the pixel size of {cube.name}, or beyond it; "
            "choose a finer one"
        ) from error
    indexes = choose_bands(cube, bands, wavelengths)
    truth = product.truth if product.truth and product.truth.shape == image.shape else None
    located = cube if is_located(cube) else product.swath or cube
    hs_masks = open_masks(mask, "--mask", (located, image), mask_band, mask_values, mask_bits)
    guide_masks = open_masks(
        guide_mask, "--pan-mask", (image, cube), pan_mask_band, pan_mask_values, pan_mask_bits
    )
    if product_masks:
        hs_masks += cube.masks
        guide_masks += dict.fromkeys(one for file in files for one in file.masks)
    is_far = is_remote(cube.name)  # then only what the window needs is read
    scene = Scene(
        cube if is_far else prepared(cube, is_cube=True),
        image,
        axes,
        indexes,
        truth=truth,
        placement=placement,
        placed_by_ground=bool(placement or (cube.transform and finest.transform)),
        guide_mask=on_grid(guide_masks, image, cube),
    )
    bounds = in_units_of(image, bounds, bounds_crs)
    wanted = whole(image.shape) if bounds is None else bounds_window(image, bounds)
    if not _overlaps(scene if bounds is None else scene.crop(wanted)):
        if bounds is None:
            raise no_overlap(cube, image)
        raise InputError(
            f"--bounds: {bounds!r} lies outside {cube.name}; choose ground that both inputs cover"
        )
    around = margin_of(scene) * margin
    window = grown(wanted, around, image.shape)
    scene = replace(scene, guide=nodata.found_in(image, window))
    scene = scene if bounds is None else scene.around(wanted, around)
    needed = grown(scene.hs_window, 2 * _MARGIN, cube.shape)
    filled = nodata.fill_in(cube, needed, is_cube=True) if is_far else scene.hs
    scene = replace(scene, hs=nodata.wild_in(filled, needed, is_cube=True))
    _suggest_bounds(scene)
    first = without_repeats(without_empty(scene.guide))
    joined_guide = joined(first, [_cut(*other, window, nodata) for other in others])
    is_slow = (
        joined_guide is not first
        or finest.is_slow
        or any(file.suffix.lower() in _SLOW_TO_DECODE for file in joined_guide.files)
    )
    hs_mask = on_grid(hs_masks, located, image)
    return replace(
        scene,
        hs=scene.hs if is_far else held_if_small(scene.hs),
        guide=decoded_once(joined_guide) if is_slow else joined_guide,
        hs_mask=hs_mask and held_if_small(hs_mask),
        guide_mask=scene.guide_mask and decoded_once(scene.guide_mask),
    )


def margin_of(pair: Pair) -> int:
    """How many guide pixels around a window affect its output."""
    return math.ceil(_MARGIN * pair.ratio)


def _coarser_phase(phase: float | str, cube: Raster, fine: Raster, coarse: Raster) -> float | str:
    """Where the first HS pixel lies on a guide that was averaged."""
    if phase == "toolbox":
        phase = fine.shape[0] / cube.shape[0] // 2
    return (
        phase if isinstance(phase, str) else (phase + 0.5) * coarse.shape[0] / fine.shape[0] - 0.5
    )


def _cut(
    file: Raster, axes: tuple[Axis, Axis], window: Window, nodata: Nodata
) -> tuple[Raster, tuple[Axis, Axis]]:
    """What a further file of the guide holds under a window of the finest one."""
    rows, columns = map(Axis.crop_guide, axes, window)
    own = rows.hs_span(), columns.hs_span()
    cut = without_repeats(without_empty(nodata.found_in(file, own).crop(own)))
    return cut, (rows.crop_hs(own[0]), columns.crop_hs(own[1]))


def _pixel_size(raster: Raster) -> float:
    """Orders the files of a guide, from the finest."""
    if raster.transform:
        return float(f"{abs(raster.transform.determinant):.6g}")
    return 1 / (raster.shape[0] * raster.shape[1])


def _overlaps(scene: Scene) -> bool:
    if not all(covered.any() for covered in scene.coverage.per_axis):
        return False
    return not scene.placement or bool(scene.warped_sampling.on_guide.any())


def _suggest_bounds(scene: Scene) -> None:
    """The output has the guide's grid, and a Sentinel-2 tile is far larger than most cubes."""
    share = np.prod([covered.mean() for covered in scene.coverage.per_axis])
    if (
        share < _MOSTLY_EMPTY
        and np.prod(scene.guide.shape) > _LARGE_GUIDE
        and scene.guide.transform
    ):
        rows, columns = (
            np.flatnonzero(covered)[[0, -1]] + (0, 1) for covered in scene.coverage.per_axis
        )
        xs, ys = AffineTransformer(scene.guide.transform).xy(rows, columns, offset="ul")
        edges = " ".join(f"{value:.10g}" for value in (min(xs), min(ys), max(xs), max(ys)))
        warn(
            f"{scene.hs.name} covers only {share:.0%} of {scene.guide.name}, so the output will be "
            f"mostly nodata; --bounds {edges} keeps it small"
        )
