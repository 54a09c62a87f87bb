"""The statistics of scatter: at each pixel, `misfit = slopes @ unknowns + noise`.

One pixel cannot settle its five unknowns. So their variances and that of the noise are learned from
the scene, by maximising the evidence (MacKay 1992), and each pixel gets the likeliest values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import spans

UNKNOWNS = 5  # as in `Scatter`
LARGEST = np.array([0.1, 0.1, 0.04, 0.04, 0.01])  # variances a little above nearest neighbour's
_ROUNDS, _PIXELS_AT_ONCE = 12, 1 << 15


class Equations(NamedTuple):
    slopes: np.ndarray  # (pixels, directions of the guide, unknowns)
    misfit: np.ndarray  # (pixels, directions)

    def at(self, pixels: np.ndarray | slice) -> "Equations":
        return Equations(*(array[pixels] for array in self))

    def less(self, known: np.ndarray) -> "Equations":
        """What is left by these (pixels, unknowns)."""
        return self._replace(misfit=self.misfit - np.einsum("pdu,pu->pd", self.slopes, known))


@dataclass(frozen=True)
class Spread:
    variances: np.ndarray  # of the unknowns
    noise: np.ndarray  # (directions, directions)

    @classmethod
    def learned(cls, equations: Equations, start: "Spread | None" = None) -> "Spread":
        misfit = equations.misfit.astype(float)
        total = misfit.T @ misfit / len(misfit)
        spread = start or cls(LARGEST / 4, total / 2)
        for _ in range(_ROUNDS):
            roots = spread._inverse_roots(equations)
            slopes, left = roots @ equations.slopes, np.einsum("pde,pe->pd", roots, misfit)
            scores, information = (
                np.einsum("pdu,pd->pu", slopes, left),
                np.square(slopes).sum(axis=1),
            )
            growth = np.square(scores).sum(axis=0) / (information.sum(axis=0) + 1e-30)
            # The same step for the noise, along each of its own axes.
            sizes, axes = np.linalg.eigh(spread.noise)
            along = roots @ axes
            seen = np.einsum("pde,pd->pe", along, left) / np.sqrt(np.square(along).sum(axis=(0, 1)))
            scaled = axes * np.sqrt(sizes.clip(0))
            noise = scaled @ (seen.T @ seen) @ scaled.T + 1e-4 * np.diag(np.diag(total))
            spread = cls(np.minimum(spread.variances * growth, LARGEST) + 1e-7, noise)
        return spread

    def _inverse_roots(self, equations: Equations) -> np.ndarray:
        """For each pixel, the matrix that turns its misfit into white noise of variance 1."""
        slopes = equations.slopes
        total = (slopes * self.variances) @ slopes.transpose(0, 2, 1) + self.noise
        total += (1e-6 * np.einsum("pdd->p", total)[:, None, None] + 1e-30) * np.eye(
            len(self.noise)
        )
        return total**-0.5 if len(self.noise) == 1 else np.linalg.inv(np.linalg.cholesky(total))

    def whitened(self, equations: Equations) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the misfit, in units of the misfit's expected size."""
        slopes, misfit = np.empty_like(equations.slopes), np.empty_like(equations.misfit)
        for some in spans(len(misfit), _PIXELS_AT_ONCE):
            roots = self._inverse_roots(equations.at(some))
            slopes[some] = roots @ equations.slopes[some]
            misfit[some] = np.einsum("pde,pe->pd", roots, equations.misfit[some])
        return slopes, misfit

    def solved(self, equations: Equations) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest (pixels, unknowns), and the variance that each still has."""
        (slopes, misfit), variances = self.whitened(equations), self.variances.astype(np.float32)
        settled = variances * np.einsum("pdu,pdu->pu", slopes, slopes)
        return variances * np.einsum("pdu,pd->pu", slopes, misfit), variances * (1 - settled)
