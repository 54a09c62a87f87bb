"""Finds which bands and which ground of a scene a sharpened cube holds, and checks its truth."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Window, moved, shape_of, whole
from rhopnn_scenes.image.longitudes import beside
from rhopnn_scenes.image.raster import Raster, compose
from rhopnn_scenes.io.gdal_access import same_crs
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.opening.pair import margin_of
from rhopnn_scenes.opening.selection import bounds_window, choose_bands
from rhopnn_scenes.scene.scene import Scene

_SAME_BAND_NM = 5


def fit_scene(scene: Scene, fused: Raster, wider: Scene | None = None) -> tuple[Scene, float]:
    """The scene cut down to `fused`, and the share of its ground that is left. If `fused` was made
    with a margin, the result takes that from `wider`, which is `scene` with its own."""
    recorded = provenance(fused).get("input_bands")
    if fused.count != len(scene.indexes) and isinstance(recorded, str):
        scene = replace(scene, indexes=choose_bands(scene.hs, recorded, None))
    if fused.count != len(scene.indexes):
        raise InputError(
            f"{fused.name} has {fused.count} bands, but {len(scene.indexes)} of {scene.hs.name} "
            "are chosen; say which it holds with --bands"
        )
    _check_wavelengths(fused, scene.hs.select(scene.indexes))
    scene = _with_wavelengths_of(fused, scene)
    asked = _asked_window(fused, scene.guide)
    window = asked or _place(fused, scene.guide)
    if window is None:
        raise InputError(
            f"{fused.name} {fused.shape} is not on the grid of {scene.guide.name} "
            f"{scene.guide.shape}; "
            "give the sharpened cube first, and the --bounds that it was made with"
        )
    cut = replace(scene, truth=None).crop(window)
    areas = [np.prod([covered.sum() for covered in one.coverage.per_axis]) for one in (cut, scene)]
    truth = scene.truth and _fit_truth(scene.truth, scene, cut.guide, window)
    if wider:
        within = moved(window, wider.wanted) if wider.wanted else window
        wider = _with_wavelengths_of(fused, replace(wider, truth=None, indexes=scene.indexes))
        cut = wider.around(within, margin_of(wider))
        truth = truth and truth.padded(cut.wanted or whole(truth.shape), cut.guide.shape)
    return replace(cut, truth=truth), 1.0 if asked else float(areas[0] / areas[1])


def _with_wavelengths_of(fused: Raster, scene: Scene) -> Scene:
    """They may have been given when `fused` was made, and a report needs them for its colours."""
    given, bands = dict(zip(scene.indexes, fused.bands, strict=True)), scene.hs.bands
    if any(band.wavelength for band in bands) or not any(x.wavelength for x in fused.bands):
        return scene
    described = (replace(x, wavelength=given.get(n, x).wavelength) for n, x in enumerate(bands))
    return replace(scene, hs=replace(scene.hs, bands=tuple(described)))


def _asked_window(fused: Raster, guide: Raster) -> Window | None:
    """The area that rhopnn was asked for when it made `fused`, if that is a part of this guide."""
    if (bounds := provenance(fused).get("bounds")) is None or fused.shape == guide.shape:
        return None
    with suppress(InputError, TypeError):
        window = bounds_window(guide, bounds)
        return window if _place(fused, guide.crop(window)) == whole(shape_of(window)) else None
    return None


def _fit_truth(truth: Raster, scene: Scene, ground: Raster, window: Window) -> Raster:
    if truth.count not in (len(scene.indexes), scene.hs.count):
        raise InputError(
            f"{truth.name} has {truth.count} bands, but the sharpened cube has "
            f"{len(scene.indexes)}; give a truth with the same bands"
        )
    _check_wavelengths(
        truth, scene.hs if truth.count == scene.hs.count else scene.hs.select(scene.indexes)
    )
    if truth.shape == scene.guide.shape and not (truth.transform and ground.transform):
        return truth.crop(window)
    if (place := _place(ground, truth)) is None:
        raise InputError(
            f"{truth.name} {truth.shape} does not cover the ground of the sharpened cube "
            f"{ground.shape} on the same grid; check its georeferencing, or warp it onto that grid"
        )
    return truth.crop(place)


def _place(inner: Raster, outer: Raster) -> Window | None:
    """Where one raster lies in another, if they share a grid."""
    if not (inner.transform and outer.transform):
        return whole(inner.shape) if inner.shape == outer.shape else None
    to_outer = compose(~outer.transform, beside(inner, outer).transform or inner.transform)
    left, top = round(to_outer.c), round(to_outer.f)
    bottom, right = top + inner.shape[0], left + inner.shape[1]
    fits = np.allclose(tuple(to_outer)[:6], (1, 0, left, 0, 1, top), rtol=0, atol=0.01)
    inside = min(top, left) >= 0 and bottom <= outer.shape[0] and right <= outer.shape[1]
    return (
        (slice(top, bottom), slice(left, right))
        if fits and inside and same_crs(inner, outer)
        else None
    )


def _check_wavelengths(cube: Raster, hs: Raster) -> None:
    for number, (one, other) in enumerate(zip(cube.bands, hs.bands, strict=True), 1):
        if (
            one.wavelength
            and other.wavelength
            and abs(one.wavelength - other.wavelength) > _SAME_BAND_NM
        ):
            warn(
                f"band {number} of {cube.name} is at {one.wavelength:g} nm, but is compared with "
                f"{other.wavelength:g} nm of {hs.name}; say which bands it holds with --bands"
            )
            return
