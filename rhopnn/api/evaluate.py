"""`evaluate`: scores any tool's output. Needs no torch."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rhopnn.api.keywords import takes
from rhopnn.api.options import EvaluateOptions
from rhopnn.runs.progress import track
from rhopnn.runs.request import GUIDE_CHOICES, Request, require_report
from rhopnn_runtime.errors import InputError, RhopnnWarning, reading, warn
from rhopnn_runtime.files.atomic import check_outputs
from rhopnn_scenes.fusion.methods.catalogue import resolve
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.inputs import Source, Sources, open_raster
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.readers.matlab import TRUTH
from rhopnn_scenes.io.watch import Watch
from rhopnn_scenes.quality.evaluation import Evaluation, score
from rhopnn_scenes.quality.fitting import fit_scene
from rhopnn_scenes.registration.moved_guide import with_the_guide_moved
from rhopnn_scenes.registration.record import with_recorded_geometry
from rhopnn_scenes.registration.shift import measure_shift
from rhopnn_scenes.registration.stages import register, with_scatter_again
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN, Settings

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
    A warning then says so, and `register="auto"` measures the geometry as `sharpen` does.

    Args:
        fused: The sharpened cube: a path, or an array of the shape (bands, rows, columns).
        hs: The hyperspectral cube: a path, a list of paths in band order, an xarray.DataArray, or
            an array of the shape (bands, rows, columns). Masked values and NaN are nodata.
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
    given = {name: value for name, value in options.items() if value is not None}
    request = Request(given := _recorded_guide(fused) | given)
    scene = request.scene(hs, pan, request.settings())
    cube = open_raster(fused, "sharpened", guide_shape=scene.guide.shape)
    recorded, margin = _recorded_options(request, cube), provenance(cube).get("margin") is True
    if recorded or margin:
        request = Request(given | recorded)
        scene = request.scene(hs, pan, request.settings(), margin=margin)
    inner = scene.without_margin()
    if truth is not None:
        inner = replace(inner, truth=open_raster(truth, "truth", TRUTH, inner.guide.shape))
    settings, (scene, area_share) = (
        request.settings(),
        fit_scene(inner, cube, scene if margin else None),
    )
    watch = Watch([*scene.files, *cube.files])
    if request.report:
        inputs = [*request.inputs(scene), *cube.files, *(scene.truth.files if scene.truth else ())]
        check_outputs([request.report], inputs, request.overwrite)
        require_report()
    scene = _with_geometry(scene, cube, settings, request.given_settings())
    if provenance(cube).get("align_to") == "cube" and "register" not in request.given_settings():
        scene = with_the_guide_moved(scene)
    bar = partial(track, label="Scoring", total=cube.count, show=request.progress)
    evaluation = score(cube, scene, bar, area_share)
    watch.check()
    if request.report:
        from rhopnn.report.page import write_report

        write_report(request.report, scene.without_margin(), cube, evaluation)
    return evaluation


def _recorded_guide(fused: Source) -> dict[str, Any]:
    """How rhopnn prepared the guide, which must be known before the scene can be opened."""
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RhopnnWarning)  # it is opened again, with the guide's shape
        made = provenance(open_raster(fused, "sharpened"))
        return {name: made[name] for name in GUIDE_CHOICES if name in made}
    return {}


def _recorded_options(request: Request, fused: Raster) -> dict[str, Any]:
    """How rhopnn read the inputs when it made `fused`, where the caller does not say otherwise."""
    made, given = provenance(fused), request.given_settings()
    unsaid = made.get("src_nodata") is not None and request.given("src_nodata") is None
    options = {"src_nodata": made["src_nodata"]} if unsaid else {}
    if made.get("marked_bad") and request.given("bad_bands") is None:
        options["bad_bands"] = made["marked_bad"]
    phase = settings.get("phase") if isinstance(settings := made.get("settings"), dict) else None
    if phase not in (None, "auto") and "phase" not in given:
        options["config"] = given | {"phase": phase}
    return options


def _with_geometry(scene: Scene, fused: Raster, settings: Settings, given: dict[str, Any]) -> Scene:
    """What the caller gives counts first, and then what the output records."""
    with reading(fused.name, "a rhopnn output"):
        gain = float(provenance(fused).get("mtf_gain", NOMINAL_MTF_GAIN))
        wanted = settings if "mtf_gain" in given else replace(settings, mtf_gain=gain)
        if "register" not in given:
            scene = with_recorded_geometry(scene, fused)
    if "register" in given:
        moves = settings.register == "auto"
        if moves and not provenance(fused):
            wanted = settings
        return register(scene, wanted, resolve("local-gain" if moves else "exp", wanted).stages)
    if not provenance(fused):
        warn(
            f"{fused.name} records no geometry, so it was scored as published figures are, with no "
            "shift or scatter; to compare it with an output of rhopnn, give both --register auto"
        )
    if isinstance(wanted.mtf_gain, str):
        return scene.with_geometry(
            mtf_gain=measure_shift(scene.by_spectrometer[0], fit_gain=True).gain
        )
    scene = scene.with_geometry(mtf_gain=wanted.mtf_gain)
    return with_scatter_again(scene) if provenance(fused).get("scatter") else scene
