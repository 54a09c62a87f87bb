"""`evaluate`: scores any tool's output. Needs no torch."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from rhopnn.describing import provenance
from rhopnn.options import EvaluateOptions
from rhopnn.progress import track
from rhopnn.request import Request
from rhopnn_runtime.errors import InputError, reading, require, warn
from rhopnn_runtime.formats import Source, Sources, open_raster
from rhopnn_runtime.formats.matlab import TRUTH
from rhopnn_runtime.fusion.arrays import usable_threads
from rhopnn_runtime.quality.with_truth import TruthIndexes, truth_indexes
from rhopnn_runtime.quality.without_truth import BandScorer, d_s
from rhopnn_runtime.raster import Raster, compose
from rhopnn_runtime.registration import register
from rhopnn_runtime.scene import Scene
from rhopnn_runtime.selection import choose_bands
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN, Settings
from rhopnn_runtime.staging import check_outputs
from rhopnn_runtime.tiling import Window

if TYPE_CHECKING:
    from typing_extensions import Unpack

_SUSPICIOUS_ERROR = 20


@dataclass(frozen=True)
class BandEvaluation:
    band: int  # in the input, from 1
    wavelength: float | None
    e: float | None
    spatial_loss: float | None
    flag: str | None


@dataclass(frozen=True)
class Evaluation:
    """An index is None without a truth, or without enough valid pixels."""

    ergas: float | None
    sam: float | None
    q2n: float | None
    d_lambda: float | None
    d_s: float | None
    d_rho: float | None
    e_max: float | None
    spatial_loss: float | None
    shift: tuple[float, float]
    mtf_gain: float
    bands: list[BandEvaluation]

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        return asdict(self)


def evaluate(
    fused: Source,
    hs: Sources,
    pan: Source | None = None,
    *,
    truth: Source | None = None,
    **options: Unpack[EvaluateOptions],
) -> Evaluation:
    """Scores a sharpened cube against its inputs, and against `truth` or a .mat scene's own.

    By default the geometry is the one recorded in `fused` if rhopnn wrote it, and otherwise the
    published one: no shift, and an MTF gain of 0.3.
    """
    request = Request(options, EvaluateOptions.__optional_keys__)
    settings = request.settings()
    scene = request.scene(hs, pan, settings)
    cube = open_raster(fused, "sharpened", pan_shape=scene.pan.shape)
    if truth is not None:
        scene = replace(scene, truth=open_raster(truth, "truth", TRUTH, scene.pan.shape))
    scene = _fit(scene, cube)
    if request.report:
        inputs = [*request.inputs(scene), *cube.files, *(scene.truth.files if scene.truth else ())]
        check_outputs([request.report], inputs, request.overwrite)
        require("rhopnn.report", "report")
    scene = _with_geometry(scene, cube, settings, request.given_settings())
    evaluation = score(cube, scene, request.progress)
    if request.report:
        from rhopnn.report import write_report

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
    made = provenance(fused)
    with reading(fused.name, "a rhopnn output"):
        down, right = map(float, made.get("shift", (0, 0)))
        gain = (
            settings.mtf_gain
            if "mtf_gain" in given
            else float(made.get("mtf_gain", NOMINAL_MTF_GAIN))
        )
    wanted = replace(
        settings, mtf_gain=gain, register=settings.register if "register" in given else "off"
    )
    scene = register(scene, wanted)
    return scene if "register" in given else replace(scene, shift=(down, right))


def _physical(raster: Raster) -> Raster:
    scaling = np.array([(band.scale, band.offset) for band in raster.bands], np.float32)
    if (scaling == (1, 0)).all():
        return raster

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        values, valid = raster.read(indexes, window)
        scales, offsets = scaling[list(indexes)].T[..., None, None]
        return np.ma.MaskedArray(values * scales + offsets, ~valid)

    return replace(raster, dtype=np.result_type(raster.dtype, np.float32), reader=read, nodata=None)


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def score(fused: Raster, scene: Scene, progress: bool | None) -> Evaluation:
    fused = fused.scaled_like(scene.bands)
    with (
        ThreadPoolExecutor(usable_threads()) as pool,
        closing(BandScorer(fused, scene, pool)) as scorer,
    ):
        with threadpool_limits(1, "blas"):
            scores = list(track(scorer, "Scoring", fused.count, progress))
        # Indexes of whole spectra leave out bands that are bad or mostly missing.
        enough = max(band.pixels for band in scores) / 2
        live = [i for i, band in enumerate(scores) if band.pixels > enough and band.flag != "bad"]
        if not live:
            raise InputError(f"{fused.name}: has no valid pixels where the inputs have")
        d_lambda = scorer.d_lambda(live)
    errors = [band.e for band in scores if band.e is not None and band.flag != "bad"]
    if errors and np.median(errors) > _SUSPICIOUS_ERROR:
        warn(f"{fused.name} is far from {scene.hs.name}; check that their units and bands agree")
    with_truth = TruthIndexes()
    if truth := scene.truth:
        truth = truth.select(scene.indexes) if truth.count == scene.hs.count else truth
        truth = _physical(truth.scaled_like(scene.bands))
        with_truth = truth_indexes(_physical(fused), truth, live, scene.sampling.ratio)
    return Evaluation(
        *with_truth,
        d_lambda=d_lambda,
        d_s=d_s(_physical(fused), scene.pan, live),
        d_rho=_mean([scores[i].d_rho for i in live]),
        e_max=max(errors, default=None),
        spatial_loss=_mean([scores[i].spatial_loss for i in live]),
        shift=scene.shift,
        mtf_gain=scene.mtf_gain,
        bands=[
            BandEvaluation(index + 1, band.wavelength, found.e, found.spatial_loss, found.flag)
            for index, band, found in zip(scene.indexes, scene.bands, scores, strict=True)
        ],
    )
