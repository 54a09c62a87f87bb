"""Lays a bundle's numbers out for a graph whose shape depends only on the sensor."""

from collections.abc import Mapping, Sequence

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.fitted import Fitted, Layout
from rhopnn_scenes.fusion.components.basis import components_for
from rhopnn_scenes.fusion.components.images import CONTEXT_IMAGES

Tensors = dict[str, np.ndarray]
_NO_FLOOR = -1e30
_LEAST_LOCAL = 0.01
_LEAST_USUAL = 1e-4  # keeps the ringing stage's fourth power within float32
# The numbers of `LocalGain`, each with its value for an image that is left out.
_NUMBERS = {"usual": 1.0, "set_aside": 0.0, "denoising": 0.0, "amplitude": 0.0}


def fitted_of(bundle: Bundle) -> Fitted:
    """Refuses a bundle that lacks what a graph needs."""
    name, scaling, count = bundle.path or "the bundle", bundle.scaling, len(bundle.bands)
    if bundle.fitted:
        return bundle.fitted
    if scaling.rule != "full-scale":
        keeping = f" --init {name}" if bundle.path and scaling.rule == "pan-residual" else ""
        raise InputError(
            f"{name} holds only the network's weights, and a pipeline also needs the numbers that "
            f"were fitted on the scene; make a new bundle with `rhopnn tune SCENE{keeping} -o NEW`"
        )
    warn(
        f"{name} does not record the phase between its two images, so the graph takes one PAN "
        "whose corner is the cube's, and only NaN for a gap; if yours differ, tune a new bundle"
    )
    tensors = {
        "guide.means": [0],
        "guide.deviations": [1],
        "images.level": np.zeros(count),
        "images.scale": np.full(count, scaling.hs_scale),
        "images.linear": np.full((count, 1), 1 / scaling.pan_scale),
        "images.offset": np.zeros((count, 2)),
        "images.is_sharpened": np.maximum.accumulate([record.tuned for record in bundle.bands]),
        "bands.offset": np.zeros((count, 2)),
        "bands.floor": np.full(count, -np.inf),
    }
    layout = Layout((bundle.ratio, bundle.ratio), ((bundle.ratio - 1) / 2, (bundle.ratio - 1) / 2))
    return Fitted(layout, {key: np.array(value, np.float32) for key, value in tensors.items()})


def for_components(fitted: Fitted, positions: Sequence[int]) -> Tensors:
    """Scenes of one sensor differ in how many components they have, so spare ones are zeros."""
    tensors = _rows(fitted.tensors, "bands.", positions)
    count, bands = tensors["basis.unmixing"].shape
    slots = max(min(components_for(fitted.guide_bands, 2), bands), count)
    for name, value in tensors.items():
        if name.startswith("images.") or name == "basis.unmixing":
            tensors[name] = _padded(value, 0, slots)
    tensors["bands.mixing"] = _padded(tensors["bands.mixing"], 1, slots)
    return _in_working_units(tensors, min(slots, CONTEXT_IMAGES))


def for_one_band(fitted: Fitted, position: int) -> Tensors:
    """The band is the graph's only component."""
    tensors = _rows(_rows(fitted.tensors, "bands.", [position]), "images.", [position])
    tensors |= {name: np.ones((1, 1)) for name in ("basis.unmixing", "bands.mixing")}
    tensors |= {name: np.zeros(1) for name in ("bands.boost", "bands.rareness")}
    tensors["basis.means"] = tensors["images.level"]
    return _in_working_units(tensors | {"images.level": np.zeros(1)}, 0)


def _in_working_units(tensors: Tensors, context: int) -> Tensors:
    scale = tensors["images.scale"] * tensors["images.is_sharpened"]
    count, inverse, deviations = len(scale), _inverse(scale), tensors["guide.deviations"]
    members = np.count_nonzero(tensors["basis.unmixing"], axis=0).clip(0, 1)
    shapes = {
        "linear": (count, len(deviations)),
        "heights": (count, len(tensors.get("steps.offsets", ()))),
        "context": (count, 2),
        "guide_level": (count,),
        "gain": (count, 3),
    }
    tensors = {f"images.{name}": np.zeros(shape) for name, shape in shapes.items()} | tensors
    for name, idle in _NUMBERS.items():
        value = tensors.get(f"images.{name}", np.zeros((count, 1)))
        tensors[f"images.{name}"] = np.where(scale[:, None] > 0, value, idle)
    gain = _padded(tensors["images.gain"], 1, 3 + context)
    gain[scale == 0, 0] = 1  # the guide's energy, which is divided by
    # A graph has no model of a resampled cube's scatter, which would mislead the local gain.
    gain[:, :1] /= (1 - tensors["images.set_aside"]).clip(_LEAST_LOCAL)
    return tensors | {
        "basis.members": members[None] / members.sum(),
        "basis.unmixing": tensors["basis.unmixing"] * inverse[:, None],
        "images.level": tensors["images.level"] * inverse,
        "images.gain": gain,
        "images.usual": tensors["images.usual"].clip(_LEAST_USUAL),
        "bands.mixing": tensors["bands.mixing"] * scale,
        "bands.floor": tensors["bands.floor"].clip(_NO_FLOOR),
        "guide.scales": _inverse(deviations),
    }


def _inverse(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


def _rows(tensors: Mapping[str, np.ndarray], prefix: str, rows: Sequence[int]) -> Tensors:
    return {
        name: value[list(rows)] if name.startswith(prefix) else value
        for name, value in tensors.items()
    }


def _padded(value: np.ndarray, axis: int, size: int) -> np.ndarray:
    pads = [(0, size - length if n == axis else 0) for n, length in enumerate(value.shape)]
    return np.pad(value, pads)
