"""Which guide pixels the cube covers, and which HS pixel lies over each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.windows import Shape, Window, shape_of, whole
from rhopnn_scenes.image.filters import Filter
from rhopnn_scenes.image.patches import corner_of
from rhopnn_scenes.image.resampling import grid
from rhopnn_scenes.scene.geometry import Geometry, Shift
from rhopnn_scenes.scene.pair import Pair
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.warping import Placement, WarpedSampling

_CONTINUED = 2.5  # HS pixels: how far the cube is continued, so that a small shift cuts no edge off


def shifted_axes(axes: tuple[Axis, Axis], shift: Shift) -> tuple[Axis, Axis]:
    return axes[0].shifted(shift[0]), axes[1].shifted(shift[1])


def window_on_guide(pair: Pair, shift: Shift) -> Window:
    """The HS pixels that lie on the guide."""
    if pair.placement:
        frame = pair.placement.shifted(shift).on_hs(_frame(pair.guide.shape))
        return _pixels_within(frame, pair.hs.shape)
    rows, columns = (axis.hs_span() for axis in shifted_axes(pair.axes, shift))
    return rows, columns


@dataclass(frozen=True, eq=False)
class Coverage:
    axes: tuple[Axis, Axis]  # as the files state them
    placement: Placement | None
    geometry: Geometry
    hs_window: Window
    warped: WarpedSampling

    @cached_property
    def per_axis(self) -> list[np.ndarray]:
        """For the rows and for the columns, the guide pixels that may have HS data."""
        if self.placement:
            edges = _frame(shape_of(self.hs_window), self.hs_window)
            frame = self.placement.shifted(self.geometry.shift).on_guide(edges)
            slack = self._slack * self.warped.ratio
            return [
                abs(np.arange(size) - (at.min() + at.max()) / 2) <= np.ptp(at) / 2 + slack
                for at, size in zip(frame, self.warped.guide_shape, strict=True)
            ]
        pairs = zip(self.axes, shifted_axes(self.axes, self.geometry.shift), strict=True)
        return [moved.covered() | (stated.covered() & bool(self._slack)) for stated, moved in pairs]

    @property
    def _slack(self) -> float:
        """The HS pixels beyond the cube's edge that still get output."""
        size = max(map(abs, self.geometry.shift)) / self.warped.ratio
        return 0 if size > _CONTINUED else 1.5 * size

    @cached_property
    def nearest(self) -> Filter:
        """Carries the result of `nearest_on_lattice` to the guide's grid."""
        moved = shifted_axes(self.axes, self.geometry.own_shift)
        axes = self.warped.lattice if self.placement else map(Axis.crop_hs, moved, self.hs_window)
        return Filter(*map(Axis.nearest, axes, self.per_axis))

    def nearest_on_lattice(self, low: np.ndarray) -> np.ndarray:
        """The first step in carrying an HS-sized mask to the guide's grid. Beyond the HS it is
        0."""
        if not self.placement:
            return low
        return np.append(low, low.dtype.type(0))[self._lattice_sources]

    @cached_property
    def _lattice_sources(self) -> np.ndarray:
        """For each lattice point, the flat index of its HS pixel, or -1."""
        sampling, slack = self.warped, self._slack + 1e-3
        positions, sizes = sampling.lattice_on_hs(), np.reshape(sampling.hs_shape, (2, 1, 1))
        rows, columns = np.rint(positions).astype(np.int32).clip(0, sizes - 1)
        corner, cube = (
            np.reshape(x, (2, 1, 1))
            for x in (corner_of(self.hs_window), [axis.hs_size for axis in self.axes])
        )
        inside = (abs(positions + corner - (cube - 1) / 2) <= cube / 2 + slack).all(axis=0)
        return np.where(inside, rows * sampling.hs_shape[1] + columns, -1).astype(np.int32)

    def nearest_on_guide(self, low: np.ndarray, window: Window) -> np.ndarray:
        """For a window of the guide, the value of each pixel's HS pixel."""
        rows, columns = (axis.starts[span] for axis, span in zip(self.nearest, window, strict=True))
        return self.nearest_on_lattice(low)[np.ix_(rows, columns)]

    def under(self, hs_valid: np.ndarray) -> np.ndarray:
        """The guide pixels that lie under a valid HS pixel."""
        found = self.nearest_on_guide(hs_valid, whole(self.warped.guide_shape))
        found &= self.per_axis[0][:, None]
        found &= self.per_axis[1]
        return found

    def covers_guide(self) -> bool:
        if not self.placement:
            return all(covered.all() for covered in self.per_axis)
        return bool(self.under(np.ones(self.warped.hs_shape, bool)).all())


def _frame(shape: Shape, within: Window | None = None) -> np.ndarray:
    """Positions that span an image, or a window of one, up to its outer edges."""
    corner = corner_of(within) if within else (0, 0)
    return grid(*(np.linspace(-0.5, n - 0.5, 33) + at for n, at in zip(shape, corner, strict=True)))


def _pixels_within(positions: np.ndarray, shape: Shape) -> Window:
    """The pixels whose centres lie in the bounding box of some positions, or else the nearest."""
    spans = []
    for at, size in zip(positions, shape, strict=True):
        start = int(np.clip(np.ceil(at.min() - 1e-3), 0, size - 1))
        spans.append(slice(start, int(np.clip(np.floor(at.max() + 1e-3) + 1, start + 1, size))))
    return spans[0], spans[1]
