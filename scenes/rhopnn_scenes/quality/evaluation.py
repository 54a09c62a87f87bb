"""Gathers every quality index of one sharpened cube."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.method.bands import AS_INTERPOLATION
from rhopnn_runtime.system import usable_threads
from rhopnn_scenes.fusion.components.images import find_components
from rhopnn_scenes.fusion.components.round_trip_noise import RoundTripNoise
from rhopnn_scenes.fusion.rendering.sharpener import UNCOUNTED, bound_for
from rhopnn_scenes.image.gaps import mean_of_valid
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.quality.with_truth import TruthIndexes, truth_indexes
from rhopnn_scenes.quality.without_truth import BandScore, BandScorer, d_s
from rhopnn_scenes.registration.record import describe_scatter
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import Settings

_SUSPICIOUS_ERROR, _COMPLETE, _SAME_GROUND = 20, 0.999, 0.6


@dataclass(frozen=True)
class BandEvaluation:
    band: int  # in the input, from 1
    wavelength: float | None
    e: float | None
    spatial_loss: float | None
    flag: str | None
    e_plain: float | None = None  # e, if the HS pixels are taken to have no scatter


@dataclass(frozen=True)
class Evaluation:
    """The quality indexes of a sharpened cube, which docs/quality.md defines.

    `ergas`, `sam` and `q2n` are None without a truth, and any index is None without enough valid
    pixels. `shift` and `mtf_gain` are the geometry that the cube was measured with. `coverage`
    is the share of the inputs' valid pixels that the cube has, and that were scored.
    """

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
    coverage: float = 1.0
    e_plain_max: float | None = None
    scatter: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        return asdict(self)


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


def _check_truth(truth: Raster, scene: Scene, live: Sequence[int]) -> None:
    """A truth of the same ground looks like the HS when it is reduced."""
    correlations = []
    for position in live[:: -(-len(live) // 3)]:
        (values,), (valid,) = truth.read([position])
        reduced, (low, known) = (
            mean_of_valid(scene.sampling.reduce, values, valid),
            scene.read_band(position),
        )
        known = known & np.isfinite(reduced) & scene.sampling.on_guide
        a, b = (standardise(image, known)[0] for image in (reduced, low))
        if a.any() and b.any():
            correlations.append((a * b).sum() / known.sum())
    if correlations and max(correlations) < _SAME_GROUND:
        warn(
            f"{truth.name} does not look like {scene.hs.name}; check that it shows the same ground"
        )


def _with_noisy_flags(scores: list[BandScore], fused: Raster, scene: Scene) -> list[BandScore]:
    """By the rule of `sharpen`, for any tool's output but one of rhopnn's that had no such rule."""
    made = provenance(fused)
    bound = settings.get("gamma") if isinstance(settings := made.get("settings"), dict) else None
    bound = bound if isinstance(bound, float) else Settings.gamma
    over = [not band.flag and bound < (band.e or 0) <= AS_INTERPOLATION for band in scores]
    if not (any(over) and made.get("spares_noise", not made)):
        return scores
    lost = find_components(scene).noise * RoundTripNoise(scene.sampling).lost
    return [
        band._replace(flag="noisy") if is_over and bound_for(bound, x / band.unit) > bound else band
        for band, is_over, x in zip(scores, over, lost, strict=True)
    ]


def score(
    fused: Raster,
    scene: Scene,
    track: Callable[[Iterable[BandScore]], Iterable[BandScore]] = iter,
    area_share: float = 1.0,
) -> Evaluation:
    """`track` wraps the loop over the bands, to show progress. `area_share` says how much of the
    inputs' ground `scene` is."""
    fused, wider, scene = fused.scaled_like(scene.bands), scene, scene.without_margin()
    seen = fused.padded(wider.wanted, wider.guide.shape) if wider.wanted else fused
    with (
        ThreadPoolExecutor(usable_threads()) as pool,
        closing(BandScorer(seen, wider, pool)) as scorer,
    ):
        with threadpool_limits(1, "blas"):
            scores = list(track(scorer))
        # Indexes of whole spectra leave out bands that are bad or mostly missing.
        enough = max(band.pixels for band in scores) / 2
        live = [i for i, band in enumerate(scores) if band.pixels > enough and band.flag != "bad"]
        if not live:
            raise InputError(
                f"{fused.name}: has no valid pixels where the inputs have; check its nodata value"
            )
        d_lambda = scorer.d_lambda(live)
    scores = _with_noisy_flags(scores, fused, wider)
    errors = [band.e for band in scores if band.e is not None and band.flag not in UNCOUNTED]
    if errors and np.median(errors) > _SUSPICIOUS_ERROR:
        warn(f"{fused.name} is far from {scene.hs.name}; check that their units and bands agree")
    coverage = area_share * sum(b.pixels for b in scores) / sum(b.possible for b in scores)
    if coverage < _COMPLETE:
        warn(
            f"{fused.name} lacks {1 - coverage:.1%} of the pixels that its inputs have, and only "
            "the rest was scored"
        )
    with_truth = TruthIndexes()
    if truth := scene.truth:
        truth = truth.select(scene.indexes) if truth.count == scene.hs.count else truth
        truth = _physical(truth.scaled_like(scene.bands))
        _check_truth(truth, scene, live)
        with_truth = truth_indexes(_physical(fused), truth, live, scene.stated_ratio)
    return Evaluation(
        *with_truth,
        d_lambda=d_lambda,
        d_s=d_s(_physical(fused), scene.guide_mean, live),
        d_rho=_mean([scores[i].d_rho for i in live]),
        e_max=max(errors, default=None),
        spatial_loss=_mean([scores[i].spatial_loss for i in live]),
        shift=scene.geometry.shift,
        mtf_gain=scene.geometry.mtf_gain,
        coverage=round(coverage, 6),
        e_plain_max=max(
            (b.e_plain for b in scores if b.e_plain is not None and b.flag not in UNCOUNTED),
            default=None,
        ),
        scatter=describe_scatter(scene),
        bands=[
            BandEvaluation(
                index + 1, band.wavelength, found.e, found.spatial_loss, found.flag, found.e_plain
            )
            for index, band, found in zip(scene.indexes, scene.bands, scores, strict=True)
        ],
    )
