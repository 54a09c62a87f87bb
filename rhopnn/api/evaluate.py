"""`evaluate`: scores any tool's output. Needs no torch."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rhopnn.api.keywords import takes
from rhopnn.api.options import EvaluateOptions
from rhopnn.pipeline.progress import track
from rhopnn.pipeline.request import Request, require_report
from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.raster import Raster, compose
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.io.atomic import check_outputs
from rhopnn_runtime.io.inputs import Source, Sources, open_raster
from rhopnn_runtime.io.provenance import provenance
from rhopnn_runtime.io.readers.matlab import TRUTH
from rhopnn_runtime.quality.evaluation import Evaluation, score
from rhopnn_runtime.registration.record import with_recorded_geometry
from rhopnn_runtime.registration.shift import measure_shift
from rhopnn_runtime.registration.stages import register
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.selection import choose_bands
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN, Settings

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(EvaluateOptions)
def evaluate(
    fused: Source,
    hs: Sources,
    pan: Sources | None = None,
    *,
    truth: Source | None = None,
    **options: Unpack[EvaluateOptions],
) -> Evaluation:
    """Scores any tool's sharpened cube against its inputs, and against a truth if there is one.

    Unless `register` or `mtf_gain` is given, the geometry is the one that rhopnn recorded in
    `fused`. For another tool's cube it is the published one: no shift, and an MTF gain of 0.3.

    Args:
        fused: The sharpened cube: a path, or an array of the shape (bands, rows, columns).
        hs: The hyperspectral cube: a path, a list of paths in band order, or an array of the
            shape (bands, rows, columns). Masked values and NaN are nodata.
        pan: The guide: a PAN, or sharp bands such as Sentinel-2's or an RGB photo's. It is a path,
            an array, or a list of them. Default: the one that `hs` holds.
        truth: The true cube at the PAN's resolution. Default: the one that a .mat scene holds.

    Returns:
        An Evaluation, with the indexes that docs/quality.md defines.

    Raises:
        InputError: A file cannot be read, or the cubes differ in grid or bands.

    Example:
        print(rhopnn.evaluate("other.tif", "other.mat").ergas)
    """
    request = Request(options)
    settings = request.settings()
    scene = request.scene(hs, pan, settings)
    cube = open_raster(fused, "sharpened", pan_shape=scene.pan.shape)
    if truth is not None:
        scene = replace(scene, truth=open_raster(truth, "truth", TRUTH, scene.pan.shape))
    scene = _fit(scene, cube)
    if request.report:
        inputs = [*request.inputs(scene), *cube.files, *(scene.truth.files if scene.truth else ())]
        check_outputs([request.report], inputs, request.overwrite)
        require_report()
    scene = _with_geometry(scene, cube, settings, request.given_settings())
    evaluation = score(
        cube, scene, partial(track, label="Scoring", total=cube.count, show=request.progress)
    )
    if request.report:
        from rhopnn.report.page import write_report

        write_report(request.report, scene, cube, evaluation)
    return evaluation


def _fit(scene: Scene, fused: Raster) -> Scene:
    """The bands and the area of the scene that the sharpened cube holds."""
    recorded = provenance(fused).get("input_bands")
    if fused.count != len(scene.indexes) and isinstance(recorded, str):
        scene = replace(scene, indexes=choose_bands(scene.hs, recorded, None))
    if fused.count != len(scene.indexes):
        raise InputError(
            f"{fused.name} has {fused.count} bands, but {len(scene.indexes)} of {scene.hs.name} "
            "are chosen; say which it holds with --bands"
        )
    if (truth := scene.truth) and truth.count not in (fused.count, scene.hs.count):
        raise InputError(
            f"{truth.name} has {truth.count} bands, but {fused.name} has {fused.count}"
        )
    if truth and truth.shape == fused.shape:
        scene = replace(scene, truth=None)
    elif truth and truth.shape != scene.pan.shape:
        raise InputError(f"{truth.name} is {truth.shape} pixels, but {fused.name} is {fused.shape}")
    scene = scene.crop(_place(fused, scene.pan))
    return replace(scene, truth=scene.truth or truth)


def _place(fused: Raster, pan: Raster) -> Window:
    top = left = 0
    fits = fused.shape == pan.shape
    if fused.transform and pan.transform:
        to_pan = compose(~pan.transform, fused.transform)
        left, top = round(to_pan.c), round(to_pan.f)
        fits = np.allclose(tuple(to_pan)[:6], (1, 0, left, 0, 1, top), rtol=0, atol=0.01)
    bottom, right = top + fused.shape[0], left + fused.shape[1]
    if not fits or min(top, left) < 0 or bottom > pan.shape[0] or right > pan.shape[1]:
        raise InputError(
            f"{fused.name} {fused.shape} is not on the grid of {pan.name} {pan.shape}; give the "
            "sharpened cube first, and the --bounds that it was made with"
        )
    return slice(top, bottom), slice(left, right)


def _with_geometry(scene: Scene, fused: Raster, settings: Settings, given: dict[str, Any]) -> Scene:
    """What the caller gives counts first, and then what the output records."""
    with reading(fused.name, "a rhopnn output"):
        gain = float(provenance(fused).get("mtf_gain", NOMINAL_MTF_GAIN))
        wanted = settings if "mtf_gain" in given else replace(settings, mtf_gain=gain)
        if "register" not in given:
            scene = with_recorded_geometry(scene, fused)
    if "register" in given:
        return register(scene, wanted)
    if isinstance(wanted.mtf_gain, str):
        return replace(scene, mtf_gain=measure_shift(scene.parts[0], fit_gain=True).gain)
    return replace(scene, mtf_gain=wanted.mtf_gain)
