"""The measured geometry as plain values: for an output's metadata, and for the JSON."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rhopnn_runtime.text import ranges
from rhopnn_scenes.image.patches import Patch, corner_of
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.image.resampling import SmoothMap, grid
from rhopnn_scenes.io.provenance import EXCLUDED_TAG, FIELD_TAG, provenance
from rhopnn_scenes.opening.selection import choose_bands
from rhopnn_scenes.registration.field import FIELD_UNIT
from rhopnn_scenes.scene.geometry import Spectrometer
from rhopnn_scenes.scene.repeats import without_repeats
from rhopnn_scenes.scene.scene import Scene, Trouble

_SAMPLES = 16  # a side, of the field in the JSON
_LARGEST_TAG = 128 << 20  # bytes


def describe_spectrometers(scene: Scene) -> list[dict[str, Any]]:
    return [
        {
            "bands": ranges(index + 1 for index in one.own_bands),
            "shift": [round(value, 3) for value in one.geometry.own_shift],
        }
        for one in sorted(scene.by_spectrometer, key=lambda one: one.own_bands[0])
        if scene.geometry.spectrometers
    ]


def describe_field(scene: Scene) -> dict[str, Any] | None:
    """Its size in guide pixels, and its values on a coarse grid of HS rows and columns."""
    if scene.geometry.field is None:
        return None

    def places(count: int) -> list[np.ndarray]:
        return [np.unique(np.linspace(s.start, s.stop - 1, count).round()) for s in scene.hs_window]

    sizes = np.hypot(*scene.geometry.field.at(grid(*places(512))))
    rows, columns = places(_SAMPLES)
    down, right = scene.geometry.field.at(grid(rows, columns)).astype(float).round(2).tolist()
    return {
        "rms": round(float(np.sqrt(np.mean(sizes**2))), 3),
        "largest": round(float(sizes.max()), 3),
        "rows": rows.astype(int).tolist(),
        "columns": columns.astype(int).tolist(),
        "down": down,
        "right": right,
    }


def describe_scatter(scene: Scene) -> dict[str, Any] | None:
    if (scatter := scene.geometry.scatter) is None:
        return None
    sizes = {"position": scatter.position, "blur": scatter.blur, "error": scatter.error}
    return {key: round(value, 3) for key, value in sizes.items()} | {"stated": scene.hs.resampling}


def record_geometry(scene: Scene) -> tuple[dict[str, Any], dict[str, str]]:
    """Items for the output's provenance, and tags of their own for what is too long for it."""
    record: dict[str, Any] = {
        "shift": scene.geometry.shift,
        "mtf_gain": scene.geometry.mtf_gain,
        "spectrometers": describe_spectrometers(scene),
        "guide_gamma": scene.geometry.guide_gamma,
        "guide_shifts": scene.geometry.guide_shifts,
        "guide_fit": scene.guide_fit,
        "scatter": describe_scatter(scene),
        "repeats": scene.geometry.repeats,
    }
    tags = {}
    if scene.geometry.spectrometers:  # the scatter is measured on the one that holds this band
        record["leading_band"] = scene.by_spectrometer[0].own_bands[0] + 1
    if field := scene.geometry.field:
        steps = np.diff(np.rint(field.nodes / FIELD_UNIT), prepend=0).astype("<i2")
        record["field"] = {"shape": field.nodes.shape[1:], "start": field.start, "step": field.step}
        tags[FIELD_TAG] = _packed(steps)
    if (excluded := scene.excluded()).any():
        record["exclusions"] = {"shape": excluded.shape, "start": corner_of(scene.hs_window)}
        tags[EXCLUDED_TAG] = _packed(excluded.astype("u1") + scene.excluded(least=Trouble.WRONG))
    return record, tags


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 9)).decode()


def _unpacked(tags: Mapping[str, str], name: str, dtype: str) -> np.ndarray:
    if name not in tags:
        raise ValueError(f"its tag {name} was dropped; --register auto measures the geometry again")
    data = zlib.decompressobj().decompress(base64.b64decode(tags[name]), _LARGEST_TAG)
    return np.frombuffer(data, dtype)


def with_recorded_geometry(scene: Scene, output: Raster) -> Scene:
    """The scene as it was when rhopnn made `output`. Another tool's output changes nothing."""
    made = provenance(output)
    scene = without_repeats(scene) if made.get("repeats") else scene
    down, right = map(float, made.get("shift", (0, 0)))
    spectrometers = tuple(
        Spectrometer(
            choose_bands(scene.hs, one["bands"], None),
            (one["shift"][0] - down, one["shift"][1] - right),
        )
        for one in made.get("spectrometers", ())
    )
    leading = made.get("leading_band", 1) - 1
    shifts = tuple((float(y), float(x)) for y, x in made.get("guide_shifts", ()))
    if place := made.get("exclusions"):
        scene = replace(scene, trouble=_exclusions(place, output.tags))
    return scene.with_geometry(
        shift=(down, right),
        spectrometers=tuple(sorted(spectrometers, key=lambda one: leading not in one.bands)),
        guide_shifts=shifts if len(shifts) == scene.guide.count else (),
        field=_field(made["field"], output.tags) if made.get("field") else None,
        guide_gamma=float(made.get("guide_gamma", 1)) if scene.guide.dtype == np.uint8 else 1.0,
    )


def _exclusions(place: Mapping[str, Any], tags: Mapping[str, str]) -> Patch:
    top, left = place["start"]
    return Patch(_unpacked(tags, EXCLUDED_TAG, "u1").reshape(place["shape"]), (top, left))


def _field(nodes: Mapping[str, Any], tags: Mapping[str, str]) -> SmoothMap:
    steps = _unpacked(tags, FIELD_TAG, "<i2").reshape(2, *nodes["shape"])
    values = (steps.cumsum(axis=2) * FIELD_UNIT).astype(np.float32)
    return SmoothMap(values, (nodes["start"][0], nodes["start"][1]), float(nodes["step"]))
