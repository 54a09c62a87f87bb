"""Writes the raster of `--uncertainty`."""

import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn.runs.job import Job
from rhopnn.runs.output import write_small, writing
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.fusion.rendering.sharpener import BandQuality
from rhopnn_scenes.quality.expected_error import expected_errors
from rhopnn_scenes.scene.scene import Scene


def write_uncertainty(
    job: Job, scene: Scene, qualities: Sequence[BandQuality]
) -> list[dict[str, float | None]]:
    """Returns what each band's result gains from it, which is nothing if it was not asked for."""
    if not (path := job.request.uncertainty):
        return [{}] * len(qualities)
    shape, found = scene.hs.shape, []
    # The tags need all bands, and come first in the file, so the bands wait in a scratch file.
    with writing(path), tempfile.TemporaryFile(dir=path.parent) as scratch:
        for band in expected_errors(scene, job.method):
            image = np.full(shape, np.nan, np.float32)
            image[scene.hs_window] = band.deviations
            scratch.write(image.data)
            found.append({"expected_error": band.overall, "guide_fit": band.guide_fit})

        def band_of(position: int) -> np.ndarray:
            scratch.seek(position * image.nbytes)
            return np.frombuffer(scratch.read(image.nbytes), np.float32).reshape(shape)

        def read(positions: Sequence[int], window: Window) -> np.ndarray:
            return np.stack([band_of(position)[window] for position in positions])

        listed = {name: [band[name] for band in found] for name in found[0]}
        listed["noise_gain"] = [quality.noise_gain for quality in qualities]
        raster = replace(
            scene.hs,
            dtype=np.dtype(np.float32),
            bands=tuple(replace(band, offset=0.0) for band in scene.bands),
            reader=read,
            nodata=np.nan,
            fill=None,
            tags={f"RHOPNN_{name.upper()}": json.dumps(x) for name, x in listed.items()},
        )
        write_small(path, raster, {"COMPRESS": "DEFLATE"})
    return found
