"""Estimates each band's noise, as a standard deviation."""

from collections.abc import Sequence

import numpy as np
import scipy

from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.scene.pair import Scene

_FEWEST_BANDS_FOR_NOISE = 16  # with fewer, what the others cannot predict is mostly signal
_FINE, _MIDDLE = 0.55, 1.5  # the blurs, in HS pixels, that separate two scales of detail
# Against the reduced guide, clean bands of real scenes had mostly 1.1 times the share of finest
# detail, and up to 1.7 times.
_NOISY_FROM, _NATURAL_EXCESS = (1.7, 2.1), (1.7, 1.1)
_FEWEST_SAMPLES = 250


def noise_by_regression(gram: np.ndarray, samples: int) -> np.ndarray:
    """A band's noise is what a regression on other bands leaves of it (Roger 1996).

    `gram` is the covariance of the bands' detail. With too few bands, the result is 0.
    """
    noise = np.zeros(len(gram))
    # On a small scene, many regressors would fit the noise too. So the bands are dealt into groups.
    groups = -(-3 * len(gram) // samples)
    if len(gram) // groups < _FEWEST_BANDS_FOR_NOISE:
        return noise
    for first in range(groups):
        part = gram[first::groups, first::groups]
        sizes = np.sqrt(np.diag(part))
        inverse = np.linalg.inv(part / np.outer(sizes, sizes) + 1e-8 * np.eye(len(part)))
        noise[first::groups] = sizes / np.sqrt(np.diag(inverse) * (1 - len(part) / samples))
    return noise


def noise_by_scale(regions: Sequence[Scene], bands: Sequence[int]) -> np.ndarray:
    """For cubes of few bands. The reduced guide shows how much of this ground's finest detail the
    sensor's blur lets through. What a band has far beyond that is noise."""
    energies, samples = np.zeros((len(bands) + 1, 2)), 0
    for region in regions:
        values, valid = region.hs.read(bands, region.hs_window)
        (pan,), (pan_valid,) = region.intensity.read([0])
        reduce = region.sampling.reduce
        shared = (
            valid.all(axis=0) & region.sampling.on_pan & (reduce(pan_valid * np.float32(1)) > 0.99)
        )
        usable = scipy.ndimage.minimum_filter(shared, 7, mode="constant")
        samples += int(usable.sum())
        for energy, image in zip(
            energies, (*values, reduce(standardise(pan, pan_valid)[0])), strict=True
        ):
            scaled, _, deviation = standardise(image, shared)
            energy += _energies(scaled, usable) * deviation**2
    (pan_fine, pan_middle), (fine, middle) = energies[-1], energies[:-1].T
    if samples < _FEWEST_SAMPLES or not pan_middle:
        return np.zeros(len(bands))
    spike = np.pad(np.ones((1, 1), np.float32), 10)
    natural, (white_fine, white_middle) = pan_fine / pan_middle, _energies(spike, spike > -1)
    # Once a band is plainly noisy, only the usual excess is put down to its ground.
    natural = natural * np.interp(fine / (natural * middle + 1e-300), _NOISY_FROM, _NATURAL_EXCESS)
    share = np.maximum(white_fine - natural * white_middle, white_fine / 2)
    return np.sqrt((fine - natural * middle).clip(0) / (samples * share))


def _energies(image: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The sums of squares of the finest detail, and of that at the next scale."""
    fine, middle = blur(image.shape, _FINE), blur(image.shape, _MIDDLE)
    detail = image - fine(image)
    scales = detail - fine(detail), fine(image) - middle(image)
    return np.array([np.square(scale[usable], dtype=float).sum() for scale in scales])
