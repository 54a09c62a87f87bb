"""Scores a guess of the shift and the MTF gain, on a few regions of a scene.

The guide is reduced to the HS grid, and its fine detail is regressed on the bands' fine detail. The
share that this regression cannot explain is the misfit. It is smallest under the right geometry.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rhopnn_scenes.image.filters import AxisFilter, Filter, blur, padding
from rhopnn_scenes.image.statistics import equalising_weights, standardise
from rhopnn_scenes.scene.regions import representative_regions
from rhopnn_scenes.scene.sample import Sample, take_sample
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.scene.straightening import straightened

_REACH = 2.5  # HS pixels searched each way
_OUTLIER = 6.0  # a squared residual this many times a low one halves a pixel's weight
_PROBE_BANDS, _FAR_DIRECTIONS = 32, 4


class Region(NamedTuple):
    scene: Scene
    guide: np.ndarray
    usable: np.ndarray
    sample: Sample
    band_details: np.ndarray
    weights: np.ndarray  # the square root of each usable pixel's weight
    samples: float  # the total weight


def regions_of(scene: Scene, equalised: bool = False) -> list[Region]:
    # The regions are chosen on all bands, so that --bands does not change the geometry.
    regions = representative_regions(replace(scene, indexes=probe_bands(scene)))
    prepared = (_prepare(straightened(region), equalised) for region in regions)
    return [region for region in prepared if region.usable.any()]


def misfit_of(scene: Scene, equalised: bool = False) -> "Misfit":
    return Misfit(regions_of(scene, equalised))


def probe_bands(scene: Scene) -> tuple[int, ...]:
    """A sample of the bands, with extra ones in the range that a guide usually covers."""
    good = [index for index in scene.own_bands if scene.hs.bands[index].good] or [0]
    visible = [i for i in good if (scene.hs.bands[i].wavelength or 0) < 900][: len(good) // 2 + 1]
    chosen = {
        group[round(position)]
        for group in (good, visible)
        for position in np.linspace(0, len(group) - 1, min(len(group), _PROBE_BANDS // 2))
    }
    return tuple(sorted(chosen))


def _prepare(region: Scene, equalised: bool) -> Region:
    """If `equalised`, ground with strong detail in either image weighs no more than the rest."""
    (guide,), (guide_valid,) = region.guide_mean.read([0])
    sample = take_sample(region, region.indexes, region.sampling.down(guide_valid * np.float32(1)))
    weights = sample.inside(3 if min(sample.weights.shape) >= 16 else 1, "shift")
    usable, samples = weights > 0, float(weights.sum())
    details = np.array([sample.detail(band.astype(float)) for band in sample.images])
    guide = region.sample_rule.without_gaps(standardise(guide, guide_valid)[0], guide_valid)
    if equalised and usable.any():
        reduced = sample.detail(region.sampling.down(guide))
        weights = weights * equalising_weights([details, reduced[None]], usable)
    roots = np.sqrt(weights[usable])
    columns = (details[:, usable] * roots).T
    return Region(region, guide.astype(float), usable, sample, columns, roots, samples)


class Misfit:
    """For (rows, columns, gain): what the bands leave of the reduced guide's detail, of norm ≤
    1."""

    def __init__(self, regions: list[Region]) -> None:
        self._regions = regions
        self.samples = sum(region.samples for region in regions)
        self._bases = [self._basis(region.band_details) for region in regions]
        self._reduced_rows = lru_cache(2)(partial(_reduce_rows, regions))  # for steps sideways

    @staticmethod
    def _basis(details: np.ndarray) -> np.ndarray:
        vectors, strengths, _ = np.linalg.svd(details, full_matrices=False)
        # Few regressors for few samples, or they would explain anything.
        return vectors[:, strengths > 1e-6 * strengths[0]][:, : len(details) // 12]

    def __call__(self, guess: tuple[float, ...]) -> np.ndarray:
        down, right, gain = guess
        halves = self._reduced_rows(down, gain)
        details = [
            _detail(region, (_reduction(region, 1, right, gain).matrix @ half).T)
            for region, half in zip(self._regions, halves, strict=True)
        ]
        total = np.sqrt(sum(np.square(detail).sum() for detail in details))
        if total == 0:
            count = sum(map(len, details))
            return np.full(count, count**-0.5)
        left = [d - basis @ (basis.T @ d) for d, basis in zip(details, self._bases, strict=True)]
        return np.concatenate(left) / total

    def without_outliers(self, guess: tuple[float, ...]) -> "Misfit":
        """The same, with little weight on ground that fits badly under this guess."""
        ends, regions = np.cumsum([len(region.weights) for region in self._regions]), []
        for region, left in zip(self._regions, np.split(self(guess), ends[:-1]), strict=True):
            energy, near = np.zeros(region.usable.shape), blur(region.usable.shape, 1.0)
            energy[region.usable] = (left / region.weights) ** 2
            energy = (near(energy) / (near(region.usable * 1.0) + 1e-30))[region.usable]
            roots = 1 / (1 + energy / (_OUTLIER * np.percentile(energy, 25) + 1e-30))  # Cauchy's
            weighted = region.band_details * roots[:, None]
            regions.append(region._replace(band_details=weighted, weights=region.weights * roots))
        return Misfit(regions)

    def as_images(self, gain: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each region, the reduced guide's detail and the strongest directions of the
        bands'."""
        found = []
        for region, basis in zip(self._regions, self._bases, strict=True):
            low = Filter(*(_reduction(region, axis, 0, gain) for axis in (0, 1)))(region.guide)
            bands = np.zeros((min(basis.shape[1], _FAR_DIRECTIONS), *low.shape))
            bands[:, region.usable] = basis.T[: len(bands)]
            found.append(((region.sample.detail(low)) * region.usable, bands))
        return found

    def coarse_shift(self, ratios: np.ndarray, gain: float) -> np.ndarray:
        """The best shift on a half-pixel grid. Among equals, as on stripes, the smallest wins."""
        steps = np.arange(-_REACH, _REACH + 0.1, 0.5)
        total, explained = np.zeros((2, len(steps), len(steps)))
        for region, basis in zip(self._regions, self._bases, strict=True):
            guide = region.guide.astype(
                np.float32
            )  # enough here, though not for the fit's differences
            downs, rights = (
                [_reduction(region, axis, step * ratio, gain) for step in steps]
                for axis, ratio in enumerate(ratios)
            )
            same_rows = padding(region.usable.shape, 0).rows
            same_columns = padding(guide.shape, 0).columns
            for row, down in enumerate(downs):
                half = Filter(down, same_columns)(guide)
                lows = (Filter(same_rows, right)(half) for right in rights)
                details = np.array([_detail(region, low) for low in lows], float)
                total[row] += np.square(details).sum(axis=1)
                explained[row] += np.square(details @ basis).sum(axis=1)
        costs = 0.01 * np.hypot(*np.ix_(steps, steps)) - explained / np.maximum(total, 1e-300)
        return steps[list(np.unravel_index(costs.argmin(), costs.shape))] * ratios


def _reduction(region: Region, axis: int, shift: float, gain: float) -> AxisFilter:
    return region.scene.sampling.axes[axis].shifted(shift).reduction(gain)


def _reduce_rows(regions: list[Region], shift: float, gain: float) -> list[np.ndarray]:
    return [
        (_reduction(region, 0, shift, gain).matrix @ region.guide).T.copy() for region in regions
    ]


def _detail(region: Region, low: np.ndarray) -> np.ndarray:
    return (region.sample.detail(low))[region.usable] * region.weights
