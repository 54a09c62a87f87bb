"""How the HS grid samples the guide grid, and the filters that follow from it.

Each axis is `guide_position = offset + ratio * hs_index`, in real numbers, where a whole position
is a pixel's centre. Toolbox phases, nested map grids, Landsat's 2n - 1, fractional ratios and a
measured shift are all this one case.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.filters import (
    AxisFilter,
    Filter,
    gaussian,
    lanczos,
    reflected,
    spline,
)
from rhopnn_scenes.image.resampling import Gather

Steps = tuple[Filter | Gather, ...]

_TOLERANCE = 1e-3  # guide pixels
# Each term restores more of what the MTF took, and the count caps the gain on noise.
_INVERSE_TERMS = 8


def mtf_sigma(ratio: float, gain: float) -> float:
    """The deviation, in guide pixels, of the Gaussian with this gain at the HS Nyquist
    frequency."""
    return ratio / math.pi * math.sqrt(-2 * math.log(gain))


@dataclass(frozen=True)
class Axis:
    ratio: float
    offset: float
    hs_size: int
    guide_size: int

    @classmethod
    def nested(cls, ratio: float, hs_size: int) -> "Axis":
        """Under a guide that covers the same ground."""
        return cls(ratio, (ratio - 1) / 2, hs_size, math.ceil(ratio * hs_size - _TOLERANCE))

    def centres(self) -> np.ndarray:
        """Where each HS pixel lies on the guide grid."""
        return self.offset + self.ratio * np.arange(self.hs_size)

    def positions(self) -> np.ndarray:
        """Where each guide pixel lies on the HS grid."""
        return (np.arange(self.guide_size) - self.offset) / self.ratio

    def covered(self) -> np.ndarray:
        """Which guide pixels have their centre within the HS extent."""
        beyond = abs(self.positions() - (self.hs_size - 1) / 2) - self.hs_size / 2
        return beyond * self.ratio <= _TOLERANCE

    def hs_span(self) -> slice:
        """The HS pixels that have their centre on the guide, or else the nearest one."""
        beyond = abs(self.centres() - (self.guide_size - 1) / 2) - self.guide_size / 2
        inside = np.flatnonzero(beyond <= max(_TOLERANCE, beyond.min()))
        return slice(int(inside[0]), int(inside[-1]) + 1)

    def shifted(self, guide_pixels: float) -> "Axis":
        return replace(self, offset=self.offset + guide_pixels)

    def crop_hs(self, span: slice) -> "Axis":
        return replace(self.shifted(self.ratio * span.start), hs_size=span.stop - span.start)

    def crop_guide(self, span: slice) -> "Axis":
        return replace(self.shifted(-span.start), guide_size=span.stop - span.start)

    def expansion(self) -> AxisFilter:
        return lanczos(self.positions(), self.hs_size)

    def reduction(self, gain: float) -> AxisFilter:
        return gaussian(self.centres(), mtf_sigma(self.ratio, gain), self.guide_size)

    def nearest(self, covered: np.ndarray) -> AxisFilter:
        taps = np.floor(self.positions() + 0.5 + 1e-9).astype(int).clip(0, self.hs_size - 1)
        return AxisFilter.from_taps(taps[:, None], covered[:, None].astype(float), self.hs_size)


def inverse_of(round_trip: AxisFilter, terms: int = _INVERSE_TERMS) -> AxisFilter:
    """The first terms of the Neumann series, which is what fixed-point steps would compute."""
    identity = sparse.csr_array(sparse.identity(round_trip.inputs))
    total = identity
    for _ in range(terms - 1):
        total = identity + (identity - round_trip.matrix) @ total
        total.data[abs(total.data) < 1e-6] = 0
        total.eliminate_zeros()
    return AxisFilter(sparse.csr_array(total.multiply(1 / total.sum(axis=1).reshape(-1, 1))))


@dataclass(frozen=True)
class Sampling:
    """`up` and `down` work between the guide and a lattice whose rows and columns run along the
    guide's. Here that is the HS grid itself. In warping.py it is a grid of its own, which
    `to_lattice` and `from_lattice` lead to and from."""

    rows: Axis
    columns: Axis
    mtf_gain: float

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.rows, self.columns

    @property
    def hs_shape(self) -> Shape:
        return self.rows.hs_size, self.columns.hs_size

    @property
    def guide_shape(self) -> Shape:
        return self.rows.guide_size, self.columns.guide_size

    @property
    def ratio(self) -> float:
        return (self.rows.ratio + self.columns.ratio) / 2

    @property
    def correlation_window(self) -> int:
        """The ratio, rounded up to even; a ratio a hair over 6 still gives 6."""
        return 2 * math.ceil(self.ratio / 2 - 0.05)

    @property
    def lattice(self) -> tuple[Axis, Axis]:
        return self.axes

    @property
    def to_lattice(self) -> Steps:
        return ()

    @property
    def from_lattice(self) -> Steps:
        return ()

    @property
    def on_guide(self) -> np.ndarray | bool:
        """Which HS pixels have their centre on the guide."""
        return True

    def expand(self, low: np.ndarray) -> np.ndarray:
        """Plain interpolation (EXP) from the HS grid to the guide's."""
        return run_steps((*self.to_lattice, self.up), low)

    def reduce(self, image: np.ndarray) -> np.ndarray:
        """An image on the guide's grid, as the HS sensor would see it."""
        return run_steps((self.down, *self.from_lattice), image)

    @cached_property
    def up(self) -> Filter:
        """Interpolation from the lattice."""
        return Filter(*(axis.expansion() for axis in self.lattice))

    @cached_property
    def by_spline(self) -> tuple[Steps, Filter]:
        """An interpolation that blurs, but cannot ring: steps to the lattice, and on from there."""
        return (), Filter(*(spline(axis.positions(), axis.hs_size) for axis in self.axes))

    def up_padded(self, margin: int) -> Filter:
        """`up`, onto the guide grid with a margin of reflected pixels around it."""
        if margin not in self._padded:
            rows, columns = (up.matrix[reflected(up.outputs, margin)] for up in self.up)
            self._padded[margin] = Filter(AxisFilter(rows), AxisFilter(columns))
        return self._padded[margin]

    @cached_property
    def _padded(self) -> dict[int, Filter]:
        return {}

    @cached_property
    def down(self) -> Filter:
        """The sensor's blur, evaluated only on the lattice."""
        return Filter(*(axis.reduction(self.mtf_gain) for axis in self.axes))

    @cached_property
    def round_trip(self) -> Filter:
        """`reduce` after `expand`, as one filter on the HS grid."""
        pairs = zip(self.down, self.up, strict=True)
        return Filter(*(AxisFilter(down.matrix @ up.matrix) for down, up in pairs))

    @cached_property
    def inverse(self) -> Filter:
        """Solves `reduce(expand(s)) = residual` for s."""
        return Filter(*map(inverse_of, self.round_trip))


def run_steps(steps: Steps, image: np.ndarray) -> np.ndarray:
    for step in steps:
        image = step(image)
    return image
