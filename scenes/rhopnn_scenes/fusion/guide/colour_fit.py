"""Fits a curve from the guide's colour to a component, with random steps (Rahimi and Recht
2008)."""

from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.curves import Curve
from rhopnn_scenes.image.regression import halves, mixed, moments, products, solve, whitening

_STEPS, _STEEPNESS = 32, 0.5
_COLOUR_FLOOR = 0.01  # weaker directions of colour are not stretched further
_RIDGE, _RIDGE_SAMPLES = 1e-4, 0.5  # damp the linear part, and more so on small scenes
# The dampings of the steps that are tried, as shares of their energy. The last leaves them out.
_STIFFNESSES = 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 1e6
_EVIDENCE = 0.96  # the steps must cut the held-out error to this share
_STIFFER = 2.0  # detail below the HS grid is less sure than held-out pixels are
# A guide that is no mix of the cube's bands misleads the curve at rare colours, which held-out
# pixels seldom hold. So the curve is at least this many times as stiff as that misfit, up to a
# limit.
_FOR_MISFIT, _STIFFEST_FOR_MISFIT = 5.0, 0.2


def steps_for(colours: np.ndarray) -> Curve:
    """Steps in random directions, each through one of these (bands, pixels) colours."""
    random, count = np.random.default_rng(0), len(colours)
    colours = colours if colours.size else np.zeros((count, 1), np.float32)
    spread = moments(colours, np.ones_like(colours[0]), colours.mean(axis=1, dtype=float))
    directions = random.normal(0, _STEEPNESS / count**0.5, (_STEPS, count)) @ whitening(
        spread + 1e-6 * np.eye(count), _COLOUR_FLOOR
    )
    # Taken by rank, so that other scenes of the same ground get nearly the same steps.
    along = directions @ colours[:, :: colours.shape[1] // 10_000 | 1]
    offsets = [
        -np.quantile(row, share) for row, share in zip(along, random.random(_STEPS), strict=True)
    ]
    return Curve(np.zeros(count), directions, np.array(offsets), np.zeros(_STEPS))


class ColourFit:
    """`details` holds the finest detail of the guide's reduced bands, and then that of the steps.
    `misfit` is that of `GuideErrors`."""

    def __init__(
        self, steps: Curve, details: np.ndarray, weights: np.ndarray, misfit: float
    ) -> None:
        self._least = min(_FOR_MISFIT * misfit, _STIFFEST_FOR_MISFIT)
        self._steps, self._details, self._halves = steps, details, halves(weights)
        self._grams = [moments(details, half) for half in self._halves]
        energies, bands = np.diag(sum(self._grams)) / 2, len(steps.linear)
        self._linear = np.arange(len(details)) < bands
        self._linear_damping = (_RIDGE + _RIDGE_SAMPLES / weights.sum()) * energies + 1e-12
        self._step_energy, self._energy = energies[bands:].mean(), energies[:bands].mean()

    def _solved(self, gram: np.ndarray, wanted: np.ndarray, stiffness: float) -> np.ndarray:
        damping = np.where(
            self._linear, self._linear_damping, stiffness * self._step_energy + 1e-12
        )
        return solve(gram, wanted, damping, cutoff=1e-15)

    def fitted(self, wanted: np.ndarray) -> tuple[Curve, np.ndarray]:
        """The curve, and what it leaves of `wanted`, which is a component's finest detail."""
        sums = [products(self._details, wanted, half) for half in self._halves]

        def held_out(stiffness: float) -> float:
            mixes = [self._solved(*half, stiffness) for half in zip(self._grams, sums, strict=True)]
            others = zip(mixes[::-1], self._grams, sums, strict=True)
            return sum(mix @ gram @ mix - 2 * mix @ other for mix, gram, other in others)

        energy = sum(products(wanted[None], wanted, half)[0] for half in self._halves)
        left = np.array([energy + held_out(stiffness) for stiffness in _STIFFNESSES])
        best = _STIFFNESSES[left.argmin() if left.min() < _EVIDENCE * left[-1] else -1]
        stiffness = max(_STIFFER * best, self._least)
        mix = self._solved(np.mean(self._grams, axis=0), np.mean(sums, axis=0), stiffness)
        curve = replace(self._steps, linear=mix[self._linear], heights=mix[~self._linear])
        return curve, wanted - mixed(mix, self._details)
