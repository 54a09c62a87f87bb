"""The one weighted sample of a pair, which every fit uses. Its weights come from the scene's
`SampleRule`, and are 0 where a pixel is masked or in trouble."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.filters import Filter, blur
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.regression import moments
from rhopnn_scenes.scene.sample_rule import Purpose, SampleRule
from rhopnn_scenes.scene.scene import Scene

FEWEST_SAMPLES = 150  # the total weight under which only one shift can be measured
_IMPUTING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """Some bands on a window of the HS grid, each standardised, and with its gaps filled."""

    indexes: tuple[int, ...]  # into the cube
    images: np.ndarray  # (bands, rows, columns)
    means: np.ndarray
    deviations: np.ndarray
    weights: np.ndarray
    rule: SampleRule

    @cached_property
    def _known(self) -> np.ndarray | None:
        """The weights, where local means need them."""
        return self.weights if self.rule.is_graded and self.weights.min() < 1 else None

    @cached_property
    def centres(self) -> np.ndarray:
        """The weighted mean of each of `images`."""
        return np.tensordot(self.images, self.weights, 2) / (self.weights.sum(dtype=float) or 1)

    def local_mean(self, image: np.ndarray, sigma: float) -> np.ndarray:
        smooth = blur(self.weights.shape, sigma)
        if self._known is None:
            return smooth(image)
        return smooth(image * self._known) / self._total_weight(smooth, sigma)

    def detail(self, image: np.ndarray, sigma: float = 1.0) -> np.ndarray:
        """What is finer than a blur of `sigma` HS pixels, in one of `images` or a reduced guide."""
        return image - self.local_mean(image, sigma)

    def _total_weight(self, smooth: Filter, sigma: float) -> np.ndarray:
        if sigma not in self._totals:
            self._totals[sigma] = smooth(self.weights) + np.float32(1e-20)
        return self._totals[sigma]

    @cached_property
    def _totals(self) -> dict[float, np.ndarray]:
        return {}

    def inside(self, frame: int, purpose: Purpose = "field") -> np.ndarray:
        """The weights, with none for the outer `frame` pixels, where a blur is one-sided."""
        weights = np.zeros_like(self.weights)
        inner = np.s_[frame:-frame, frame:-frame]
        weights[inner] = self.rule.for_fitting(self.weights, purpose)[inner]
        return weights


def take_sample(
    scene: Scene,
    indexes: Sequence[int],
    guide_share: np.ndarray | None = None,
    window: Window | None = None,
) -> Sample:
    """Those of the bands that are mostly valid. `guide_share` is the share of the guide that is
    valid under each HS pixel. Without it, the sample is of the cube alone."""
    return take_samples([scene], indexes, [guide_share], [window or scene.hs_window])[0]


def take_samples(
    regions: Sequence[Scene],
    indexes: Sequence[int],
    guide_shares: Sequence[np.ndarray | None],
    windows: Sequence[Window],
) -> list[Sample]:
    """A sample of each region, all with the same bands."""
    cubes = [region.hs.read(indexes, at) for region, at in zip(regions, windows, strict=True)]
    filled = np.sum([np.count_nonzero(valid, axis=(1, 2)) for _, valid in cubes], axis=0)
    rule = regions[0].sample_rule
    kept, samples = np.flatnonzero(filled >= rule.full_enough * filled.max()), []
    for region, window, guide_share in zip(regions, windows, guide_shares, strict=True):
        values, valid = (
            stack if len(stack) == len(kept) else stack[kept] for stack in cubes.pop(0)
        )
        band_share = rule.band_share(valid)
        weights = rule.weights(band_share, np.ones(1) if guide_share is None else guide_share)
        weights *= ~region.excluded(window)
        images, sizes = np.empty(values.shape, np.float32), np.empty((2, len(kept)))
        for row, (band, present) in enumerate(zip(values, valid, strict=True)):
            images[row], *sizes[:, row] = rule.standardised(band, present, band_share, weights)
        if not valid[:, weights > 0].all():
            _impute(images, valid, weights)
        chosen = tuple(indexes[row] for row in kept.tolist())
        samples.append(Sample(chosen, images, sizes[0], sizes[1], weights, rule))
    return samples


def _impute(images: np.ndarray, valid: np.ndarray, weights: np.ndarray) -> None:
    """Gives each missing value the one that the pixel's other bands make likeliest."""
    for image, present in zip(images, valid, strict=True):
        image[:] = fill_gaps(image, present)
    lacking = (weights > 0) & ~valid.all(axis=0)
    spectra, missing = images[:, lacking].T.astype(float), ~valid[:, lacking]
    for _ in range(_IMPUTING_ROUNDS):
        precision = np.linalg.inv(moments(images, weights) + 1e-7 * np.eye(len(images)))
        for band, at in [*enumerate(map(np.flatnonzero, missing))] * 2:
            spectra[at, band] -= spectra[at] @ precision[band] / precision[band, band]
        images[:, lacking] = spectra.T
