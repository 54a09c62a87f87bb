"""Measures how well the guide fits the HS: over the whole scene, and place by place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.resampling import SmoothMap
from rhopnn_runtime.image.windows import corner_of
from rhopnn_runtime.registration.comparison import FEWEST_SAMPLES, Comparison
from rhopnn_runtime.scene.pair import Scene

POOR_FIT = 0.2
_DIRECTIONS = 3  # of the HS's detail; later ones are mostly noise
_REACH = 3.0  # HS pixels: the window of the local regression
_CHANCE = 0.06  # what that regression explains of an unrelated image
_FOREIGN, _MATCHING = 0.2, 0.5  # local correlations at which the trust is 0, and 1
_FAINT = 0.2  # detail with under this share of the usual energy gives no grounds for doubt


def with_guide_fit(scene: Scene, comparisons: Sequence[Comparison]) -> Scene:
    """`comparisons` has one item for each part of the scene."""
    if comparisons[0].samples < FEWEST_SAMPLES:
        return scene
    measurable = [one for one in comparisons if one.samples >= FEWEST_SAMPLES]
    weights = [len(one.scene.own_bands) for one in measurable]
    share = np.average([_explained(one) for one in measurable], weights=weights)
    return replace(scene, guide_fit=round(float(share), 3), trust=_trust(comparisons[0]))


def _explained(comparison: Comparison) -> float:
    """The share of the HS's detail that a local gain on the best mix of guide bands explains."""
    soften, window = (blur(comparison.usable.shape, sigma) for sigma in (0.6, _REACH))
    guide = np.array(
        [soften(comparison.detail(comparison.sensed(band))) for band in comparison.guide.bands]
    )
    flat = guide.reshape(len(guide), -1)
    gram, explained, total = (flat @ flat.T).astype(float), 0.0, 1e-30
    for detail in map(soften, comparison.details[:_DIRECTIONS]):
        mix = np.linalg.lstsq(gram, flat @ detail.ravel(), 1e-5)[0]
        pan = np.tensordot((mix / (abs(mix).max() or 1)).astype(np.float32), guide, 1)
        explained += (window(pan * detail) ** 2 / (window(pan * pan) + 1e-12)).sum(dtype=float)
        total += window(detail * detail).sum(dtype=float)
    return max(explained / total - _CHANCE, 0) / (1 - _CHANCE)


def _trust(comparison: Comparison) -> SmoothMap | None:
    """Low where the guide has detail that no mix of the bands shows. None if that is nowhere."""
    pan, usable = (
        comparison.detail(comparison.sensed(comparison.guide.intensity)),
        comparison.usable,
    )
    imitation, window = comparison.agreement(pan, comparison.details)[0], comparison.window
    energy = window(pan * pan)
    faint = _FAINT * np.median(energy[usable]) + 1e-12
    correlation = (window(imitation * pan) + faint) / (
        np.sqrt((window(imitation * imitation) + faint) * (energy + faint))
    )
    trust = ((correlation - _FOREIGN) / (_MATCHING - _FOREIGN)).clip(0, 1)
    if trust.min() > 0.5:
        return None
    return SmoothMap(trust[None].astype(np.float32), corner_of(comparison.scene.hs_window), 1)
