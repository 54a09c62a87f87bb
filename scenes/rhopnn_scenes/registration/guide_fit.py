"""Measures how much of the cube's detail the guide explains."""

from collections.abc import Sequence

import numpy as np

from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.regression import mixed, regress
from rhopnn_scenes.registration.comparison import Comparison
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES

POOR_FIT = 0.2
_DIRECTIONS = 3  # of the HS's detail; later ones are mostly noise
_REACH = 3.0  # HS pixels: the window of the local regression
_CHANCE = 0.06  # what that regression explains of an unrelated image


def guide_fit(comparisons: Sequence[Comparison]) -> float | None:
    """`comparisons` has one item for each spectrometer. None if too little ground is clear."""
    if comparisons[0].samples < FEWEST_SAMPLES:
        return None
    measurable = [one for one in comparisons if one.samples >= FEWEST_SAMPLES]
    weights = [len(one.scene.own_bands) for one in measurable]
    return round(float(np.average([_explained(one) for one in measurable], weights=weights)), 3)


def _explained(comparison: Comparison) -> float:
    """The share of the HS's detail that a local gain on the best mix of guide bands explains."""
    (details, guide), window = comparison.softened, blur(comparison.usable.shape, _REACH)
    details, explained, total = details[:_DIRECTIONS], 0.0, 1e-30
    for detail, mix in zip(details, regress(guide, details, comparison.weights, 1e-5), strict=True):
        best = mixed(mix / (abs(mix).max() or 1), guide)
        explained += (window(best * detail) ** 2 / (window(best * best) + 1e-12)).sum(dtype=float)
        total += window(detail * detail).sum(dtype=float)
    return max(explained / total - _CHANCE, 0) / (1 - _CHANCE)
