"""Lays a bundle's fitted numbers out as the forward pass takes them.

All arithmetic on numbers alone happens here, so that each weight of a graph is one of them.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from rhopnn_export.kernels import Grids, shifting
from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.method.bands import AS_INTERPOLATION, MARGIN, NO_FLOOR
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.fitted import Fitted, Layout
from rhopnn_scenes.fusion.components.basis import components_for
from rhopnn_scenes.fusion.components.images import CONTEXT_IMAGES
from rhopnn_scenes.fusion.rendering.mixer import RARE

Tensors = dict[str, np.ndarray]
NO_BOUND = 1e6
_LEAST_LOCAL = 0.01
_LEAST_USUAL = 1e-4  # keeps the ringing stage's powers within float32
# The numbers of the default method, each with its value for an image that is left out.
_NUMBERS = {"usual": 1.0, "set_aside": 0.0, "denoising": 0.0, "amplitude": 0.0}
_IMAGE_FILTERS = "up", "short", "spline", "down", "round_trip", "spline_trip", "inverse"
_BAND_FILTERS = "short", "nearest", "round_trip", "short_trip", "restore"
_FOR_SHORT_TAPS = 0.25  # the boost that makes a short interpolation as sharp as a long one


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
    tensors["images.offset"][count:] = tensors["images.offset"][0]
    return _in_working_units(tensors, min(slots, CONTEXT_IMAGES))


def for_one_band(fitted: Fitted, position: int, is_paper: bool) -> Tensors:
    """The band is the only component."""
    tensors = _rows(_rows(fitted.tensors, "bands.", [position]), "images.", [position])
    tensors |= {name: np.ones((1, 1)) for name in ("basis.unmixing", "bands.mixing")}
    tensors |= {name: np.zeros(1) for name in ("bands.boost", "bands.rareness")}
    tensors["basis.means"] = tensors["images.level"]
    if is_paper and not (tensors["images.scale"] * tensors["images.is_sharpened"]).any():
        # It is interpolated as the paper's bands are, and its network is silent.
        tensors |= {
            name: np.ones(1) for name in ("images.scale", "images.is_sharpened", "is_silent")
        }
    return _in_working_units(tensors | {"images.level": np.zeros(1)}, 1)


def _in_working_units(tensors: Tensors, context: int) -> Tensors:
    scale = tensors["images.scale"] * tensors["images.is_sharpened"]
    count, inverse, deviations = len(scale), _inverse(scale), tensors["guide.deviations"]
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
        tensors[f"images.{name}"] = np.where(scale > 0, value[:, 0], idle)
    gain = _padded(tensors["images.gain"], 1, 3 + context)
    gain[scale == 0, 0] = 1  # the guide's energy, which is divided by
    # A stream has no model of a resampled cube's scatter, which would mislead the local gain.
    gain[:, 0] /= (1 - tensors["images.set_aside"]).clip(_LEAST_LOCAL)
    return tensors | {
        "basis.unmixing": tensors["basis.unmixing"] * inverse[:, None],
        "images.level": tensors["images.level"] * inverse,
        "images.live": scale > 0,
        "images.gain": gain,
        "images.usual": tensors["images.usual"].clip(_LEAST_USUAL),
        "bands.mixing": tensors["bands.mixing"] * scale,
        "bands.floor": tensors["bands.floor"].clip(NO_FLOOR),
        "guide.scales": _inverse(deviations),
    }


def as_mixes(tensors: Tensors, mixes: np.ndarray, indexes: Sequence[int]) -> Tensors:
    """Each mix is then treated like a band. `indexes` are the cube's bands that `tensors` has."""
    weights = mixes[:, indexes]
    shares = abs(weights) * (np.linalg.norm(tensors["bands.mixing"], axis=1) + 1e-30)
    shares /= shares.sum(axis=1, keepdims=True)
    noise = np.sqrt(
        weights**2 @ _inverse(tensors["bands.rareness"]) ** 2
    )  # rareness is its inverse
    return tensors | {
        "bands.mixes": mixes,
        "bands.members": mixes != 0,
        "bands.mixing": weights @ tensors["bands.mixing"],
        "bands.boost": shares @ tensors["bands.boost"],
        "bands.rareness": _inverse(noise),
        "bands.offset": tensors["bands.offset"][shares.argmax(axis=1)],
        "bands.floor": np.full(len(mixes), NO_FLOOR),
    }


def for_the_forward_pass(
    tensors: Tensors, layout: Layout, grids: Grids, bound: float | None, is_strict: bool
) -> Tensors:
    unmixing = tensors["basis.unmixing"]
    gain = tensors["images.gain"]
    colours = len(tensors["guide.means"])
    members = unmixing.any(axis=0) | ~unmixing.any()
    context = tensors["images.context"][: gain.shape[1] - 3]
    unsure = np.full(len(gain), float(layout.mtf_gain_is_rough))
    kept = ["images.live", "images.linear", "images.heights", "images.guide_level", "guide.scales"]
    kept += "bands.mixes", "bands.members", "bands.mixing", "bands.rareness", "bands.floor"
    numbers = {
        name: tensors[name]
        for name in (*kept, *(f"images.{n}" for n in _NUMBERS))
        if name in tensors
    }
    numbers |= {
        "cube.means": tensors["basis.means"],
        "cube.members": members / members.sum(),
        "guide.gamma": np.full(colours, layout.guide_gamma - 1),
        "guide.levels": tensors["guide.means"] * tensors["guide.scales"],
        "guide.noise": tensors.get("guide.noise", np.zeros((colours, colours))),
        "steps.directions": tensors.get("steps.directions", np.zeros((0, colours))),
        "steps.offsets": tensors.get("steps.offsets", np.zeros(0)),
        "context.scale": context[:, 0],
        "context.level": context[:, 1],
        "images.unmixing": unmixing,
        "images.level": tensors["images.level"] + unmixing.astype(float) @ tensors["basis.means"],
        **dict(zip(("images.energy", "images.overall", "images.prior"), gain.T, strict=False)),
        "images.slopes": gain[:, 3:],
        "images.unsure": unsure,
        # What a rough blur sets aside is made up for, but only by half in a resampled cube, where
        # much of it is error.
        "images.made_up": unsure * (1 - tensors["images.set_aside"] / 2),
        "bands.boost": tensors["bands.boost"].clip(_FOR_SHORT_TAPS),
        "bands.bound": np.where(tensors["bands.mixing"].any(axis=1), bound or NO_BOUND, NO_BOUND),
    }
    # A bundle has each band's noise in its rareness.
    noise, limit = grids.noise, bound or NO_BOUND
    lost = _inverse(tensors["bands.rareness"]) / RARE / noise.regained * noise.lost
    numbers["bands.noisy_under"] = lost / limit
    numbers["bands.spared"] = (
        (lost > 0) * (not is_strict) * max(AS_INTERPOLATION - limit, 0) * MARGIN
    )
    numbers |= grids.numbers("images", _IMAGE_FILTERS, tensors["images.offset"])
    numbers |= grids.numbers("bands", _BAND_FILTERS, tensors["bands.offset"])
    numbers |= grids.numbers("guide", ("up", "down", "inverse"), np.zeros((colours, 2)))
    numbers |= grids.numbers("gaps", ("down",), np.zeros((1, 2)))
    return numbers | shifting(tensors.get("guide.shifts", np.zeros((colours, 2))))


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
