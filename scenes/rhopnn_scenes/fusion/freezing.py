"""Runs the method on a sample of a scene, and keeps every number that it fits there."""

import math
from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Any

import numpy as np

from rhopnn_scenes.bundles.fitted import Fitted, Layout
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.components.images import Components
from rhopnn_scenes.fusion.methods.local_gain import LocalGain
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.fusion.methods.model import Model, Standardised
from rhopnn_scenes.fusion.methods.paper import Paper
from rhopnn_scenes.fusion.rendering.mixer import Mixer
from rhopnn_scenes.fusion.rendering.sharpener import floor_of
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.scene.regions import representative_windows
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.stopwatch import Stopwatch

_SIDE = 256  # HS pixels
Row = dict[str, Any]  # the numbers of one image or band, by name


def freeze(
    stated: Scene, scene: Scene, method: Method, components: Components | None
) -> Fitted | None:
    """`stated` is `scene` before registration. Returns None if no graph can follow the method."""
    mixed = components.scene if components and method.mixes_components else scene
    if mixed is None or not issubclass(method.recipe, LocalGain | Paper):
        return None
    sample, images = scene, mixed
    if issubclass(method.recipe, LocalGain):  # the paper's method fits only levels and scales
        (window,) = representative_windows(scene, 1, _SIDE)
        sample, images = scene.crop(window), mixed.crop(window)
    context = components.context(sample) if components and method.mixes_components else ()
    models = Model.for_spectrometers(sample, method, HostArrays(), context)
    noise = components.noise_of(mixed) if components else np.zeros(len(images.indexes))
    rows = [
        _image_numbers(models[images.spectrometer_of(number)], *read, noise[number], method)
        | {"offset": _offset(images, number), "is_sharpened": images.bands[number].good}
        for number, read in enumerate(images.read_bands())
    ]
    tensors = _stacked("images", rows) | _guide_numbers(models[0])
    bands: list[Row] = [
        {"offset": _offset(sample, position), "floor": floor if method.has_floor else -math.inf}
        for position, floor in enumerate(_floors(sample))
    ]
    if components and method.mixes_components:
        tensors |= _basis_numbers(components, scene.hs.count)
        for band, more in zip(bands, _boosts(models, images, components, method), strict=True):
            band |= more
    tensors |= _stacked("bands", bands)
    return Fitted(
        _layout(stated, scene),
        {name: np.array(value, np.float32) for name, value in tensors.items()},
    )


def _layout(stated: Scene, scene: Scene) -> Layout:
    def phase(ratio: float, offset: float) -> float:
        """Whole HS pixels only say where the two files were cut."""
        nested = (ratio - 1) / 2
        return nested if stated.placement else nested + math.remainder(offset - nested, ratio)

    def nodata(raster: Raster) -> float | None:
        value = raster.declared_nodata
        return float(value) if value is not None and math.isfinite(value) else None

    # The numbers of a cube whose pixels repeat hold only for the grid that it was measured on.
    axes = scene.axes if scene.geometry.repeats else stated.axes
    down, across = map(Axis.shifted, axes, stated.guide_corner)  # as before --bounds cut the guide
    return Layout(
        (down.ratio, across.ratio),
        (phase(down.ratio, down.offset), phase(across.ratio, across.offset)),
        not stated.placement,
        scene.geometry.gain_is_rough,
        scene.geometry.guide_gamma,
        nodata(stated.hs),
        nodata(stated.guide),
    )


def _offset(scene: Scene, position: int) -> tuple[float, float]:
    spectrometers = scene.geometry.spectrometers
    return spectrometers[scene.spectrometer_of(position)].offset if spectrometers else (0, 0)


def _image_numbers(
    model: Model, values: np.ndarray, valid: np.ndarray, noise: float, method: Method
) -> Row:
    band, recipe = model.prepare(Standardised.of(values, valid)), model.recipe
    if band.flag:
        return {"level": band.level, "scale": 0}
    row: Row = {"level": band.level, "scale": band.scale}
    if isinstance(recipe, Paper):
        full, curve = (
            method.scaling.pan_scale,
            recipe.linear_mix.curve_for(band.low, band.footprint),
        )
        linear = curve.linear * model.guide.deviation / full
        return row | {"linear": linear, "guide_level": model.guide.mean / full}
    assert isinstance(recipe, LocalGain)
    curve = recipe.own_guides.curve_for(band.low, band.footprint)
    numbers = recipe.numbers(band.footprint, noise / band.scale)
    guide = model.sensed.sense(model.arrays.curve(curve, model.guide.bands))
    recipe.terms_under(guide, band.low, band.footprint, numbers)
    mean, deviation = standardise(values, valid & ~model.scene.excluded())[1:]
    spectrum = np.array([band.scale, band.level - mean]) / (deviation or band.scale)
    return row | {
        "linear": curve.linear,
        "heights": curve.heights,
        "context": spectrum,
        **numbers.fitted,
    }


def _guide_numbers(model: Model) -> Row:
    guide, count = model.guide, len(model.guide.bands)
    return {
        "guide.means": guide.means,
        "guide.deviations": guide.deviations,
        "guide.shifts": model.scene.geometry.guide_shifts or np.zeros((count, 2)),
        "guide.noise": np.zeros((count, count)) if guide.noise_share is None else guide.noise_share,
        "steps.directions": guide.steps.directions if guide.steps else np.zeros((0, count)),
        "steps.offsets": guide.steps.offsets if guide.steps else (),
    }


def _basis_numbers(components: Components, bands: int) -> Row:
    basis = components.basis
    means, unmixing = np.zeros(bands), np.zeros((basis.count, bands))
    means[list(basis.members)], unmixing[:, basis.members] = basis.means, basis.unmixing
    return {"basis.means": means, "basis.unmixing": unmixing, "bands.mixing": components.mixing}


def _floors(scene: Scene) -> Iterator[float]:
    for band, (values, valid) in zip(scene.bands, scene.read_bands(), strict=True):
        yield floor_of(band, float(values[valid].min()) if valid.any() else 0)


def _boosts(
    models: Sequence[Model], images: Scene, components: Components, method: Method
) -> Iterator[Row]:
    """How far each band's remainder is sharpened. The network hardly changes that."""
    assert method.bound
    mixers = [Mixer(model, components, method.bound, False, Stopwatch()) for model in models]
    detail, scene = np.zeros(images.guide.shape, np.float32), models[0].scene
    for number, image in enumerate(starmap(Standardised.of, images.read_bands())):
        mixers[images.spectrometer_of(number)].sharpen_component(number, image, None, None, detail)
    for position, band in enumerate(starmap(Standardised.of, scene.read_bands())):
        index = scene.indexes[position]
        own = next((n for n, model in enumerate(models) if index in model.scene.own_bands), 0)
        draft = mixers[own].draft(position, band)
        yield {"boost": draft.boost, "rareness": draft.rareness}


def _stacked(prefix: str, rows: Sequence[Row]) -> Row:
    """One tensor for each name, with zeros in the rows that lack it."""
    examples = {name: value for row in rows for name, value in row.items()}
    return {
        f"{prefix}.{name}": [row.get(name, np.zeros_like(example)) for row in rows]
        for name, example in examples.items()
    }
