"""Sampling where the HS pixels do not lie in rows and columns of the guide.

Another CRS, a rotation, a sensor model and a measured displacement field are all this one case.
The work at the guide's resolution stays separable, because it only leads to a lattice that is twice
as fine as the HS grid. The irregular step lies between that lattice and the HS grid. So the cube
is never resampled: the output is compared with the HS pixels where they really lie.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.windows import spans
from rhopnn_scenes.image.filters import Filter, gaussian
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.resampling import SPLINE_VARIANCE, Gather, SmoothMap, grid, resampling
from rhopnn_scenes.scene.sampling import Axis, Sampling, Steps, mtf_sigma

_LATTICE_MARGIN = 3
_MOST_ROUNDS, _CLOSE_ENOUGH = 30, 2e-3  # of inverting; the second is in HS pixels
_POSITIONS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Placement:
    """Where HS positions lie on the guide: `start + matrix @ position`, plus the `bends` there.
    A position is (row, column), and a whole one is a pixel's centre."""

    matrix: np.ndarray
    start: np.ndarray
    bends: tuple[SmoothMap, ...] = ()

    @classmethod
    def of_axes(cls, axes: tuple[Axis, Axis]) -> "Placement":
        return cls(np.diag([a.ratio for a in axes]), np.array([a.offset for a in axes], float))

    @classmethod
    def through(cls, targets: np.ndarray, start: tuple[float, float], step: float) -> "Placement":
        """From the (2, rows, columns) positions that a grid of nodes has on the guide. Where they
        are NaN, the placement continues as it runs on average."""
        sources = step * np.indices(targets.shape[1:]) + np.reshape(start, (2, 1, 1))
        known = np.isfinite(targets).all(axis=0)
        design = np.c_[sources[:, known].T, np.ones(known.sum())]
        fit = np.linalg.lstsq(design, targets[:, known].T, rcond=None)[0].T
        left = targets - np.tensordot(fit[:, :2], sources, 1) - fit[:, 2, None, None]
        bend = SmoothMap.through(np.stack([fill_gaps(x, known) for x in left]), start, step)
        return cls(fit[:, :2], fit[:, 2], (bend,))

    def on_guide(self, positions: np.ndarray) -> np.ndarray:
        """From (2, height, width) HS positions to guide positions."""
        result = _affine(self.matrix, self.start, positions)
        for bend in self.bends:
            result += bend.at(positions)
        return result

    def on_hs(self, positions: np.ndarray) -> np.ndarray:
        """The reverse of `on_pan`, by Newton's method with the mean slope."""
        inverse, zero = np.linalg.inv(self.matrix), np.zeros(2)
        result = _affine(inverse, -inverse @ self.start, positions)
        for rows in spans(positions.shape[1], -(-_POSITIONS_AT_ONCE // positions.shape[2])):
            for _ in range(_MOST_ROUNDS if self.bends else 0):
                step = _affine(inverse, zero, positions[:, rows] - self.on_guide(result[:, rows]))
                result[:, rows] += step
                if abs(step).max() < _CLOSE_ENOUGH:
                    break
        return result

    def shifted(self, shift: tuple[float, float]) -> "Placement":
        return replace(self, start=self.start + shift)

    def bent(self, field: SmoothMap | None) -> "Placement":
        return replace(self, bends=(*self.bends, field)) if field else self

    def crop_hs(self, corner: tuple[int, int]) -> "Placement":
        bends = tuple(bend.moved(corner) for bend in self.bends)
        return Placement(self.matrix, self.start + self.matrix @ corner, bends)


def _affine(matrix: np.ndarray, start: np.ndarray, positions: np.ndarray) -> np.ndarray:
    rows = zip(matrix.tolist(), start.tolist(), strict=True)
    return np.stack([a * positions[0] + b * positions[1] + level for (a, b), level in rows])


@dataclass(frozen=True, eq=False)
class WarpedSampling(Sampling):
    """`rows` and `columns` give only the sizes of the two images, and of an HS pixel."""

    placement: Placement

    @cached_property
    def _sigmas(self) -> list[float]:
        """The sensor's blur along the guide's columns and rows."""
        return [mtf_sigma(math.hypot(*row), self.mtf_gain) for row in self.placement.matrix]

    @cached_property
    def lattice(self) -> tuple[Axis, Axis]:
        axes = []
        for row, sigma, size in zip(
            self.placement.matrix, self._sigmas, self.guide_shape, strict=True
        ):
            step = max(min(math.hypot(*row) / 2, 1.1 * sigma), 1)
            first, count = (step - 1) / 2 - _LATTICE_MARGIN * step, math.ceil(size / step)
            axes.append(Axis(step, first, count + 2 * _LATTICE_MARGIN, size))
        return axes[0], axes[1]

    @cached_property
    def centres(self) -> np.ndarray:
        """Where each HS pixel lies on the guide."""
        return self.placement.on_guide(grid(*map(np.arange, self.hs_shape)))

    @cached_property
    def on_guide(self) -> np.ndarray:
        sizes = np.reshape(self.guide_shape, (2, 1, 1))
        return np.asarray((abs(self.centres - (sizes - 1) / 2) <= sizes / 2 + 1e-2).all(axis=0))

    def lattice_on_hs(self) -> np.ndarray:
        return self.placement.on_hs(grid(*(axis.centres() for axis in self.lattice)))

    @cached_property
    def to_lattice(self) -> Steps:
        return resampling(self.hs_shape, self.lattice_on_hs())

    @cached_property
    def by_spline(self) -> tuple[Steps, Filter]:
        return (Gather(self.lattice_on_hs()),), self.up

    @cached_property
    def from_lattice(self) -> Steps:
        return (self.sensing(self.centres),)

    def sensing(self, positions: np.ndarray, scatter: np.ndarray | None = None) -> Gather:
        """Takes the result of `down` to what HS pixels at these guide positions would see.
        `scatter` holds the values of a `Scatter` for them."""
        pairs = zip(positions, self.lattice, strict=True)
        on_lattice = np.stack([(at - axis.offset) / axis.ratio for at, axis in pairs])
        if scatter is None:
            return Gather(on_lattice)
        (a, b), (c, d) = self.placement.matrix / [[axis.ratio] for axis in self.lattice]
        to_terms = [
            [a, b, 0, 0, 0],
            [c, d, 0, 0, 0],
            [0, 0, a * a / 2, b * b / 2, a * b],
            [0, 0, c * c / 2, d * d / 2, c * d],
            [0, 0, a * c, b * d, a * d + b * c],
        ]
        return Gather(on_lattice, np.tensordot(np.array(to_terms, np.float32), scatter, 1))

    @cached_property
    def down(self) -> Filter:
        """The sensor's blur, but for the part of it that the spline in `sensing` adds."""
        filters = []
        for axis, sigma in zip(self.lattice, self._sigmas, strict=True):
            rest = math.sqrt(max(sigma**2 - SPLINE_VARIANCE * axis.ratio**2, 0.05))
            filters.append(gaussian(axis.centres(), rest, axis.guide_size))
        return Filter(*filters)

    @cached_property
    def round_trip(self) -> Filter:
        """That of a straight pair, since over a few pixels any smooth warp is nearly rigid."""
        rows, columns = (Axis.nested(axis.ratio, axis.hs_size) for axis in self.axes)
        return Sampling(rows, columns, self.mtf_gain).round_trip
