"""Estimates each band's noise, as a standard deviation."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.regression import unexplained
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.scene.sample import take_sample
from rhopnn_scenes.scene.scene import Scene

DETAIL_REACH = 2.0  # HS pixels: noise and components are found in what is finer than this blur
_FEWEST_BANDS_FOR_NOISE = 16  # with fewer, what the others cannot predict is mostly signal
_FINE, _MIDDLE = 0.55, 1.5  # the blurs, in HS pixels, that separate two scales of detail
# Against the reduced guide, clean bands of real scenes had mostly 1.1 times the share of finest
# detail, and up to 1.7 times.
_NOISY_FROM, _NATURAL_EXCESS = (1.7, 2.1), (1.7, 1.1)
_FEWEST_FOR_SCALES = 250  # clear pixels
_MOST_SHARING = 7  # the most neighbours that may share a band's noise
_HIDDEN_NOISE = 2.5  # without shared noise, fewer regressors raise the estimate by less than this
_NO_NOISE = 0.1  # a direction with less than this share of a band's noise variance holds none


def noise_by_regression(gram: np.ndarray, samples: float) -> tuple[np.ndarray, float]:
    """A band's noise is what a regression on other bands leaves of it (Roger 1996).

    `gram` is the covariance of the bands' detail. With too few bands, the noise is 0. This also
    returns how many bands share their noise, which is over 1 if the spectra were resampled.
    """
    # On a small scene, many regressors would fit the noise too. So the bands are dealt into groups.
    fewest = math.ceil(3 * len(gram) / samples)
    strides = range(fewest, min(len(gram) // _FEWEST_BANDS_FOR_NOISE, fewest + _MOST_SHARING) + 1)
    if not strides:
        return np.zeros(len(gram)), 1.0
    # Bands that share noise predict it for each other, until those of a group lie far enough apart.
    estimates = [_noise_in_groups(gram, samples, stride) for stride in strides]
    noise = estimates[0]
    for nearer, further in pairwise(estimates):
        if np.percentile(further / nearer, 75) > _HIDDEN_NOISE:
            noise = further
    sizes = np.linalg.eigvalsh(gram / np.outer(noise, noise))
    redundancy = len(gram) / max(int((sizes > _NO_NOISE).sum()), 1)
    return noise, 1.0 if noise is estimates[0] else redundancy


def _noise_in_groups(gram: np.ndarray, samples: float, stride: int) -> np.ndarray:
    noise = np.zeros(len(gram))
    for first in range(stride):
        group = gram[first::stride, first::stride]
        sizes = np.sqrt(np.diag(group))
        left = unexplained(group / np.outer(sizes, sizes), 1e-8) / (1 - len(group) / samples)
        noise[first::stride] = sizes * np.sqrt(left)
    return noise


def noise_by_scale(regions: Sequence[Scene], bands: Sequence[int]) -> np.ndarray:
    """For cubes of few bands. The reduced guide shows how much of this ground's finest detail the
    sensor's blur lets through. What a band has far beyond that is noise."""
    energies, samples = np.zeros((len(bands) + 1, 2)), 0.0
    for region in regions:
        (guide,), (guide_valid,) = region.guide_mean.read([0])
        reduce = region.sampling.reduce
        guide_share = reduce(guide_valid * np.float32(1)) * region.sampling.on_guide
        sample = take_sample(region, bands, guide_share)
        weights = sample.inside(3)
        samples += float(weights.sum())
        rows = [*map(bands.index, sample.indexes), -1]
        reduced = reduce(fill_gaps(standardise(guide, guide_valid)[0], guide_valid))
        images = zip(rows, (*sample.images, reduced), (*sample.deviations, 1), strict=True)
        for row, image, deviation in images:
            energies[row] += _energies(image, weights, sample.local_mean) * deviation**2
    (guide_fine, guide_middle), (fine, middle) = energies[-1], energies[:-1].T
    if samples < _FEWEST_FOR_SCALES or not guide_middle:
        return np.zeros(len(bands))
    spike = np.pad(np.ones((1, 1), np.float32), 10)
    natural, (white_fine, white_middle) = (
        guide_fine / guide_middle,
        _energies(spike, spike * 0 + 1, lambda x, sigma: blur(x.shape, sigma)(x)),
    )
    # Once a band is plainly noisy, only the usual excess is put down to its ground.
    natural = natural * np.interp(fine / (natural * middle + 1e-300), _NOISY_FROM, _NATURAL_EXCESS)
    share = np.maximum(white_fine - natural * white_middle, white_fine / 2)
    return np.sqrt((fine - natural * middle).clip(0) / (samples * share))


def _energies(
    image: np.ndarray, weights: np.ndarray, mean: Callable[[np.ndarray, float], np.ndarray]
) -> np.ndarray:
    """The weighted sums of squares of the finest detail, and of that at the next scale."""
    detail = image - mean(image, _FINE)
    scales = detail - mean(detail, _FINE), mean(image, _FINE) - mean(image, _MIDDLE)
    return np.array([(np.square(scale, dtype=float) * weights).sum() for scale in scales])
