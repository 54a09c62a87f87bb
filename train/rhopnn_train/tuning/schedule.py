"""The hysteresis schedule of Algorithm 1 in Guarino et al. (2025). It needs no torch."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np


def band_correlations(bands: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[float | None]:
    """Line 2: c_b against the band before, and 0 for the first.

    A band that is empty or constant gets None, and the next is compared with the last live one.
    """
    correlations: list[float | None] = []
    before = None
    for values, valid in bands:
        if _is_constant(values[valid]):
            correlations.append(None)
            continue
        correlation = 0.0
        if before:
            a, b = (image[valid & before[1]].astype(float) for image in (values, before[0]))
            if not (_is_constant(a) or _is_constant(b)):
                correlation = float(np.corrcoef(a / abs(a).max(), b / abs(b).max())[0, 1])
        correlations.append(correlation)
        before = values, valid
    return correlations


def _is_constant(values: np.ndarray) -> bool:
    return values.size == 0 or bool(values.min() == values.max())


def iteration_budgets(correlations: Sequence[float], base_steps: int, eta: float) -> list[int]:
    """Line 5: N_b^max = N_0 + ΔN (1 - c_b), rounded so that the sum stays (1 + η) B N_0."""
    novelty = 1 - np.array(correlations, float)
    extra = eta * len(novelty) * base_steps * novelty / novelty.sum()  # c_1 = 0, so never 0 / 0
    shares = np.diff(np.cumsum(extra).round(), prepend=0)
    return [base_steps + int(share) for share in shares]


def warm_up_beta(
    beta: float, halvings: int, epsilon: float, growth: Callable[[float], float]
) -> float:
    """Line 9: halves β while a trial with it makes the spectral loss grow by more than ε."""
    for _ in range(halvings):
        if growth(beta) <= epsilon:
            break
        beta /= 2
    return beta


@dataclass
class Hysteresis:
    """Lines 8 and 10 to 22: whether the spatial loss is on, and when a band is done."""

    gamma_low: float
    gamma_high: float
    max_steps: int
    max_spatial_steps: float = math.inf
    on: bool = False
    steps: int = 0
    spatial_steps: int = 0

    @property
    def running(self) -> bool:
        return self.spatial_steps < self.max_spatial_steps and self.steps < self.max_steps

    def record(self, error: float) -> None:
        """Counts a step whose L_λ/E was `error`, and sets the switch for the next."""
        self.steps += 1
        self.spatial_steps += self.on
        if error > self.gamma_high:
            self.on = False
        elif error < self.gamma_low:
            self.on = True


class Payoff:
    """Says when tuning has stopped paying: when some steps in a row have not cut `error` by the
    share `least`. The first steps are not judged, because they gain more than that error shows."""

    STEPS = 5

    def __init__(self, error: Callable[[], float], least: float) -> None:
        self._error, self._least, self._before = error, least, math.inf

    def has_ended(self, steps: int) -> bool:
        if steps % self.STEPS:
            return False
        before, self._before = self._before, self._error()
        return self._before > (1 - self._least) * before


def iterate_rank(error: float, spatial_loss: float, gamma_high: float) -> tuple[bool, float]:
    """The lowest is kept: the sharpest iterate within the bound, or else the nearest to it."""
    return (False, spatial_loss) if error <= gamma_high else (True, error)
