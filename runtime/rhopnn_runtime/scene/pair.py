"""An HS cube and its guide, with the geometry that ties them together.

The guide is the sharp image: a PAN, or several bands. The code calls it `pan` in both cases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.filters import Filter
from rhopnn_runtime.image.raster import Band, Raster
from rhopnn_runtime.image.resampling import SmoothMap, grid
from rhopnn_runtime.image.windows import Shape, Window, corner_of, shape_of, whole
from rhopnn_runtime.scene.guides import decoded, mean_band
from rhopnn_runtime.scene.sampling import Axis, Sampling
from rhopnn_runtime.scene.warping import Placement, WarpedSampling
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN

Shift = tuple[float, float]  # PAN pixels down and to the right
LONGEST_SHIFT = 12  # HS pixels
_CONTINUED = 2.5  # HS pixels: how far the cube is continued, so that a small shift cuts no edge off


class Spectrometer(NamedTuple):
    """Bands that see the ground at the same places."""

    bands: tuple[int, ...]  # indexes into the cube, from 0
    offset: Shift  # from the scene's mean shift


@dataclass(frozen=True, eq=False)
class Scene:
    hs: Raster
    pan: Raster
    axes: tuple[Axis, Axis]  # as the files state them; with a `placement`, only sizes and ratios
    indexes: tuple[int, ...]  # the chosen bands of `hs`, from 0
    truth: Raster | None = None
    placement: Placement | None = None  # as the files state it, where no axes can describe it
    placed_by_ground: bool = False  # whether georeferencing, and not sizes, gave the geometry
    hs_corner: tuple[int, int] = (0, 0)  # where this cube starts in the one it was cropped from
    # The rest is measured from the pixels.
    shift: Shift = (0.0, 0.0)  # the mean over the ground and the bands
    mtf_gain: float = NOMINAL_MTF_GAIN
    field: SmoothMap | None = None  # the local displacement beyond `shift`, over the cube
    spectrometers: tuple[Spectrometer, ...] = ()  # none if all bands share one shift
    guide_gamma: float = 1.0  # the exponent that makes an 8-bit guide linear
    guide_fit: float | None = None  # the share of the HS's detail that the guide explains
    trust: SmoothMap | None = None  # from 0 where the guide shows other ground than the HS, to 1

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        return tuple(self.hs.bands[index] for index in self.indexes)

    @cached_property
    def guide(self) -> Raster:
        """The guide's bands, in proportion to light."""
        return decoded(self.pan, self.guide_gamma)

    @cached_property
    def intensity(self) -> Raster:
        """The guide as one band."""
        return mean_band(self.guide)

    @property
    def parts(self) -> list["Scene"]:
        """The scene as each spectrometer sees it. The first is the one that fits the guide best."""
        if len(self.spectrometers) < 2:
            return [self]
        return [replace(self, spectrometers=(one,)) for one in self.spectrometers]

    def part_of(self, position: int) -> int:
        """Which of `parts` holds the chosen band at this position."""
        index = self.indexes[position]
        return next((n for n, one in enumerate(self.spectrometers) if index in one.bands), 0)

    @property
    def own_shift(self) -> Shift:
        """That of the spectrometer, if this is a part of a scene."""
        down, right = self.spectrometers[0].offset if len(self.spectrometers) == 1 else (0, 0)
        return self.shift[0] + down, self.shift[1] + right

    @property
    def own_bands(self) -> Sequence[int]:
        return self.spectrometers[0].bands if len(self.spectrometers) == 1 else range(self.hs.count)

    @property
    def ratio(self) -> float:
        return (self.axes[0].ratio + self.axes[1].ratio) / 2

    def _shifted_axes(self, shift: Shift) -> tuple[Axis, Axis]:
        return self.axes[0].shifted(shift[0]), self.axes[1].shifted(shift[1])

    @cached_property
    def hs_window(self) -> Window:
        """The part of the HS that lies on the PAN. Nothing else of it is read."""
        if self.placement:
            frame = self.placement.shifted(self.shift).on_hs(_frame(self.pan.shape))
            return _pixels_within(frame, self.hs.shape)
        rows, columns = (axis.hs_span() for axis in self._shifted_axes(self.shift))
        return rows, columns

    @cached_property
    def sampling(self) -> Sampling:
        if self.placement or self.field:
            return self.warped_sampling
        rows, columns = map(Axis.crop_hs, self._shifted_axes(self.own_shift), self.hs_window)
        return Sampling(rows, columns, self.mtf_gain)

    @cached_property
    def warped_sampling(self) -> WarpedSampling:
        """The general form of `sampling`, which any pair has."""
        stated = self.placement or Placement.of_axes(self.axes)
        placement = stated.shifted(self.own_shift).bent(self.field)
        rows, columns = map(Axis.crop_hs, self.axes, self.hs_window)
        corner = corner_of(self.hs_window)
        return WarpedSampling(rows, columns, self.mtf_gain, placement.crop_hs(corner))

    @cached_property
    def covered(self) -> list[np.ndarray]:
        """Per axis, the PAN pixels that may have HS data."""
        if self.placement:
            edges = _frame(shape_of(self.hs_window), self.hs_window)
            frame, slack = (
                self.placement.shifted(self.shift).on_pan(edges),
                self._slack * self.ratio,
            )
            return [
                abs(np.arange(size) - (at.min() + at.max()) / 2) <= np.ptp(at) / 2 + slack
                for at, size in zip(frame, self.pan.shape, strict=True)
            ]
        pairs = zip(self.axes, self._shifted_axes(self.shift), strict=True)
        return [moved.covered() | (stated.covered() & bool(self._slack)) for stated, moved in pairs]

    @property
    def _slack(self) -> float:
        """The HS pixels beyond the cube's edge that still get output."""
        size = max(map(abs, self.shift)) / self.ratio
        return 0 if size > _CONTINUED else 1.5 * size

    @cached_property
    def nearest(self) -> Filter:
        """Carries the result of `nearest_on_lattice` to the PAN's grid."""
        straight = map(Axis.crop_hs, self._shifted_axes(self.own_shift), self.hs_window)
        axes = self.warped_sampling.lattice if self.placement else straight
        return Filter(*map(Axis.nearest, axes, self.covered))

    def nearest_on_lattice(self, low: np.ndarray) -> np.ndarray:
        """The first step in carrying an HS-sized mask to the PAN's grid. Beyond the HS it is 0."""
        if not self.placement:
            return low
        return np.append(low, low.dtype.type(0))[self._lattice_sources]

    @cached_property
    def _lattice_sources(self) -> np.ndarray:
        """For each lattice point, the flat index of its HS pixel, or -1."""
        sampling, slack = self.warped_sampling, self._slack + 1e-3
        positions, sizes = sampling.lattice_on_hs(), np.reshape(sampling.hs_shape, (2, 1, 1))
        rows, columns = np.rint(positions).astype(np.int32).clip(0, sizes - 1)
        corner, cube = (
            np.reshape(x, (2, 1, 1)) for x in (corner_of(self.hs_window), self.hs.shape)
        )
        inside = (abs(positions + corner - (cube - 1) / 2) <= cube / 2 + slack).all(axis=0)
        return np.where(inside, rows * sampling.hs_shape[1] + columns, -1).astype(np.int32)

    def nearest_on_pan(self, low: np.ndarray, window: Window) -> np.ndarray:
        """For a window of the PAN, the value of each pixel's HS pixel."""
        rows, columns = (axis.starts[span] for axis, span in zip(self.nearest, window, strict=True))
        return self.nearest_on_lattice(low)[np.ix_(rows, columns)]

    def covers_pan(self) -> bool:
        if not self.placement:
            return all(covered.all() for covered in self.covered)
        ones = np.ones(self.sampling.hs_shape, bool)
        return bool(self.nearest_on_pan(ones, whole(self.pan.shape)).all())

    def read_bands(self, first: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Values and validity of the chosen bands, from position `first` among them."""
        return self.hs.read_bands(self.indexes[first:], self.hs_window)

    def read_band(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        (values,), (valid,) = self.hs.read([self.indexes[position]], self.hs_window)
        return values, valid

    def crop(self, window: Window) -> "Scene":
        """The scene under a window of the PAN."""
        (rows, columns), (top, left) = map(Axis.crop_pan, self.axes, window), corner_of(window)
        return replace(
            self,
            pan=self.pan.crop(window),
            axes=(rows, columns),
            truth=self.truth and self.truth.crop(window),
            placement=self.placement and self.placement.shifted((-top, -left)),
        )

    def crop_hs(self, window: Window) -> "Scene":
        """The same scene with only a window of its cube."""
        (rows, columns), corner = map(Axis.crop_hs, self.axes, window), corner_of(window)
        return replace(
            self,
            hs=self.hs.crop(window),
            axes=(rows, columns),
            hs_corner=(self.hs_corner[0] + corner[0], self.hs_corner[1] + corner[1]),
            placement=self.placement and self.placement.crop_hs(corner),
            field=self.field and self.field.moved(corner),
            trust=self.trust and self.trust.moved(corner),
        )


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
