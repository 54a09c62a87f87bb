"""The warnings that follow from what a run has measured."""

from collections.abc import Sequence

import numpy as np

from rhopnn.runs.job import Job
from rhopnn.runs.result import BandResult
from rhopnn.runs.verdict import NOTABLE
from rhopnn_runtime.errors import warn
from rhopnn_runtime.text import ranges
from rhopnn_scenes.fusion.rendering.sharpener import FLAG_REASONS
from rhopnn_scenes.registration.guide_fit import POOR_FIT
from rhopnn_scenes.scene.scene import Scene

_WORSE_THAN_INTERPOLATION = 1.5


def warn_of_a_poor_guide(job: Job, scene: Scene) -> None:
    if job.method.adds_detail and scene.guide_fit is not None and scene.guide_fit < POOR_FIT:
        warn(
            f"{scene.guide.name} explains only {scene.guide_fit:.0%} of the detail in "
            f"{scene.hs.name}, so it can add little; check that both show the same ground in the "
            "same season, and that their georeferencing is right"
        )


def warn_of_bands(job: Job, bands: Sequence[BandResult], dtype: np.dtype) -> None:
    for flag, reason in FLAG_REASONS.items():
        if flagged := [band.band for band in bands if band.flag == flag]:
            warn(f"band(s) {ranges(flagged)}: {reason}")
    if clipped := [b for b in bands if b.clipped >= NOTABLE and b.flag != "clipped"]:
        most = max(band.clipped for band in clipped)
        warn(
            f"band(s) {ranges(b.band for b in clipped)}: up to {most:.1%} of the pixels were "
            f"clipped to the range of {dtype}; --dtype float32 keeps them"
        )
    far = [band.band for band in bands if (band.e or 0) > _WORSE_THAN_INTERPOLATION]
    if far and job.method.training and job.method.bound is None:
        warn(
            f"band(s) {ranges(far)}: further from the input than plain interpolation; the paper "
            "preset needs longer tuning, on this scene"
        )
