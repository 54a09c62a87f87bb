"""The measured geometry as plain values: for an output's metadata, and for the JSON."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.resampling import SmoothMap, grid
from rhopnn_runtime.io.provenance import FIELD_TAG, provenance
from rhopnn_runtime.registration.field import FIELD_UNIT
from rhopnn_runtime.scene.pair import Scene, Spectrometer
from rhopnn_runtime.scene.selection import choose_bands
from rhopnn_runtime.text import ranges

_SAMPLES = 16  # a side, of the field in the JSON
_LARGEST_FIELD = 4 << 20  # bytes


def describe_spectrometers(scene: Scene) -> list[dict[str, Any]]:
    return [
        {
            "bands": ranges(index + 1 for index in part.own_bands),
            "shift": [round(value, 3) for value in part.own_shift],
        }
        for part in sorted(scene.parts, key=lambda part: part.own_bands[0])
        if scene.spectrometers
    ]


def describe_field(scene: Scene) -> dict[str, Any] | None:
    """Its size in PAN pixels, and its values on a coarse grid of HS rows and columns."""
    if scene.field is None:
        return None

    def places(count: int) -> list[np.ndarray]:
        return [np.unique(np.linspace(s.start, s.stop - 1, count).round()) for s in scene.hs_window]

    sizes = np.hypot(*scene.field.at(grid(*places(512))))
    rows, columns = places(_SAMPLES)
    down, right = scene.field.at(grid(rows, columns)).astype(float).round(2).tolist()
    return {
        "rms": round(float(np.sqrt(np.mean(sizes**2))), 3),
        "largest": round(float(sizes.max()), 3),
        "rows": rows.astype(int).tolist(),
        "columns": columns.astype(int).tolist(),
        "down": down,
        "right": right,
    }


def record_geometry(scene: Scene) -> tuple[dict[str, Any], dict[str, str]]:
    """Items for the output's provenance, and tags of their own for what is too long for it."""
    record = {
        "shift": scene.shift,
        "mtf_gain": scene.mtf_gain,
        "spectrometers": describe_spectrometers(scene),
        "guide_gamma": scene.guide_gamma,
        "guide_fit": scene.guide_fit,
    }
    if (field := scene.field) is None:
        return record, {}
    steps = np.diff(np.rint(field.nodes / FIELD_UNIT), prepend=0).astype("<i2")
    grid_of_nodes = {"shape": field.nodes.shape[1:], "start": field.start, "step": field.step}
    packed = base64.b64encode(zlib.compress(steps.tobytes(), 9)).decode()
    return record | {"field": grid_of_nodes}, {FIELD_TAG: packed}


def with_recorded_geometry(scene: Scene, output: Raster) -> Scene:
    """The scene as it was when rhopnn made `output`. Another tool's output changes nothing."""
    made = provenance(output)
    down, right = map(float, made.get("shift", (0, 0)))
    spectrometers = tuple(
        Spectrometer(
            choose_bands(scene.hs, one["bands"], None),
            (one["shift"][0] - down, one["shift"][1] - right),
        )
        for one in made.get("spectrometers", ())
    )
    return replace(
        scene,
        shift=(down, right),
        spectrometers=spectrometers,
        field=_unpacked(made["field"], output.tags) if made.get("field") else None,
        guide_gamma=float(made.get("guide_gamma", 1)) if scene.pan.dtype == np.uint8 else 1.0,
    )


def _unpacked(nodes: Mapping[str, Any], tags: Mapping[str, str]) -> SmoothMap:
    if FIELD_TAG not in tags:
        raise ValueError("its displacement field was dropped; --register auto measures it again")
    data = zlib.decompressobj().decompress(base64.b64decode(tags[FIELD_TAG]), _LARGEST_FIELD)
    steps = np.frombuffer(data, "<i2").reshape(2, *nodes["shape"])
    values = (steps.cumsum(axis=2) * FIELD_UNIT).astype(np.float32)
    return SmoothMap(values, (nodes["start"][0], nodes["start"][1]), float(nodes["step"]))
