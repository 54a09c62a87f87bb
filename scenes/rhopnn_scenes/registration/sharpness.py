"""Finds the cube's MTF gain from amplitudes alone, for a guide that fits too badly to regress on.

Ground has about the same share of fine detail in every band and at every place. So the right gain
is the one under which the reduced guide has the cube's share, even if the guide is displaced or
partly shows other ground. That is good to about 0.1.
"""

from collections.abc import Iterable

import numpy as np

from rhopnn_scenes.image.regression import mixed, moments, principal_axes, regress
from rhopnn_scenes.registration.misfit import regions_of
from rhopnn_scenes.scene.sample import Sample
from rhopnn_scenes.scene.sampling import run_steps
from rhopnn_scenes.scene.scene import Scene

_GAINS = 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8
_FINE, _COARSE = 0.55, (0.9, 2.0)  # HS pixels: the blurs that bound the two scales of detail
_RIDGE = 0.01
_DIRECTIONS = 2  # of the cube's detail; later ones hold more noise


def matched_gain(scene: Scene, guide_fits: bool) -> float | None:
    """None if either image has no detail. If the guide fits at all, the cube is judged by the mix
    of its bands that is most like the guide, and else by its principal components."""
    energies = np.zeros((1 + len(_GAINS), 2))
    for region in regions_of(scene):
        sample, guide = region.sample, region.guide.astype(np.float32)
        sensors = (region.scene.with_geometry(mtf_gain=gain).sensor for gain in _GAINS)
        seen = _two_scales(sample, (run_steps((s.down, *s.as_stored), guide) for s in sensors))
        bands, weights = _two_scales(sample, sample.images), sample.inside(1)
        if guide_fits:
            mix = regress(bands[:, 1], seen[-1:, 1], weights, _RIDGE)
        else:
            mix = principal_axes(moments(bands[:, 1], weights))[1][:_DIRECTIONS]
        energies[0] += (np.square(mixed(mix, bands)) * weights).sum(axis=(0, 2, 3))
        energies[1:] += (np.square(seen) * weights).sum(axis=(2, 3))
    if energies.min() < 1e-12:
        return None
    of_cube, *of_guide = np.log(energies[:, 0] / energies[:, 1])
    return round(float(np.interp(of_cube, of_guide, _GAINS)), 3)


def _two_scales(sample: Sample, images: Iterable[np.ndarray]) -> np.ndarray:
    """(images, the fine and the coarse detail, rows, columns)"""
    return np.array(
        [
            (
                sample.detail(sample.detail(image, _FINE), _FINE),
                np.subtract(*(sample.local_mean(image, sigma) for sigma in _COARSE)),
            )
            for image in images
        ]
    )
