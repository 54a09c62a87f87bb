"""Measures what each band of a guide has to itself: a shift against the others, and noise.

Both show in what is left of a reduced band by a regression on the guide's other bands and on the
cube's. Whatever the cube shows too is ground, and neither a shift nor noise.
"""

import numpy as np

from rhopnn_runtime.image.windows import moved, tiles
from rhopnn_scenes.image.regression import moments, solve, unexplained
from rhopnn_scenes.image.statistics import equalising_weights
from rhopnn_scenes.registration.comparison import Comparison
from rhopnn_scenes.scene.geometry import Shift
from rhopnn_scenes.scene.sample import take_sample
from rhopnn_scenes.scene.sampling import mtf_sigma
from rhopnn_scenes.scene.scene import GuideErrors, Scene

_SIDE, _MOST_BANDS, _SAMPLES_PER_BAND = 100, 128, 1.5  # the first is in HS pixels
_IN_DETAIL = 0.45  # the share of reduced white noise that is finer than a blur of one HS pixel
_NUDGE, _SMALLEST, _LARGEST = 0.25, 0.1, 1.5  # guide pixels
_EVIDENCE = 0.8  # a shift must cut what is left of some band to this share
_ROUNDS = 60


class GuideBands:
    """Works on the clearest window of a scene."""

    def __init__(self, comparison: Comparison) -> None:
        self._scene, self._deviations = comparison.scene, comparison.guide.deviations
        scene, weights, self._count = self._scene, comparison.weights, len(self._deviations)
        window = max(tiles(weights.shape, _SIDE), key=lambda at: weights[at].sum())
        samples, centres = float(weights[window].sum()), comparison.centres[(..., *window)]

        def seen(down: float, right: float) -> np.ndarray:
            sensing = comparison.guide.sampling.sensing(
                centres + np.reshape([down, right], (2, 1, 1))
            )
            return np.array([*map(sensing, comparison.guide.bands)])

        slopes = [(seen(*step) - seen(*-step)) / (2 * _NUDGE) for step in _NUDGE * np.eye(2)]
        good = [index for index in scene.own_bands if scene.hs.bands[index].good] or [0]
        most = min(_MOST_BANDS, max(int(samples / _SAMPLES_PER_BAND) - self._count, 1))
        present = comparison.present[window].astype(np.float32)
        sample = take_sample(
            scene, good[:: -(-len(good) // most)], present, moved(window, scene.hs_window)
        )
        images = [*seen(0, 0), *slopes[0], *slopes[1], *sample.images]
        details, weights = np.array([*map(sample.detail, images)]), sample.inside(1)
        # One strong edge, such as a bridge with its shadow, must not pass for a shift of the scene.
        weights = (
            weights * equalising_weights([details[: self._count]], weights > 0)
            if weights.any()
            else weights
        )
        gram, own = moments(details, weights), 3 * self._count
        self._energies, self._freedom = np.diag(gram)[: self._count], max(samples - len(images), 1)
        explained = gram[:own, own:] @ solve(gram[own:, own:], gram[own:, :own], cutoff=1e-13)
        # The moments of the bands and their slopes, without what the cube explains of them.
        self._left = (gram[:own, :own] - explained) * (samples / self._freedom)
        self._left += 1e-9 * (self._energies.mean() + 1e-30) * np.eye(own)

    def errors(self) -> GuideErrors:
        left = self._left[: self._count, : self._count]
        sigma = mtf_sigma(self._scene.ratio, self._scene.geometry.mtf_gain)
        noise = np.sqrt(unexplained(left, 0).clip(0) * 4 * np.pi * sigma**2 / _IN_DETAIL)
        misfit = float(np.trace(left) / (self._energies.sum() + 1e-30))
        return GuideErrors(tuple((noise * self._deviations).tolist()), misfit)

    def lined_up(self, scene: Scene) -> Scene | None:
        """The scene with a shift for each band of its guide. None without clear evidence."""
        shifts = np.zeros((self._count, 2))
        for band in [*range(self._count)] * _ROUNDS:
            own = self._given_the_others(band, shifts)
            shifts[band] = -solve(own[1:, 1:], own[1:, 0]).clip(-_LARGEST, _LARGEST)
        common = np.tile(np.median(shifts, axis=0), (self._count, 1))
        before, after = (unexplained(self._moments(x), 0) for x in (common, shifts))
        needed = _EVIDENCE - 20 / self._freedom
        if np.ptp(shifts, axis=0).max() < _SMALLEST or (after / before).min() > needed:
            return None
        # The output lies where the files place the cube, if that is among the places of the bands.
        places = shifts + scene.geometry.shift
        frame = np.clip(0, places.min(axis=0), places.max(axis=0))
        offsets: list[Shift] = [(y, x) for y, x in (places - frame).round(3).tolist()]
        return scene.with_geometry(
            shift=tuple(frame.round(3).tolist()), guide_shifts=tuple(offsets)
        )

    def _shifting(self, shifts: np.ndarray) -> np.ndarray:
        """Mixes the bands and their slopes into the shifted bands, to first order."""
        return np.hstack([np.eye(self._count), *map(np.diag, shifts.T)])

    def _moments(self, shifts: np.ndarray) -> np.ndarray:
        return self._shifting(shifts) @ self._left @ self._shifting(shifts).T

    def _given_the_others(self, band: int, shifts: np.ndarray) -> np.ndarray:
        """The moments of a band and its two slopes, without what the other bands explain."""
        others, own = np.delete(self._shifting(shifts), band, 0), slice(band, None, self._count)
        shared = others @ self._left[:, own]
        return self._left[own, own] - shared.T @ solve(
            others @ self._left @ others.T, shared, cutoff=1e-13
        )
