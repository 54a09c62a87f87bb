"""A pair with all that was measured on it. This is what every later stage works on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Window, shape_of
from rhopnn_scenes.image.patches import Patch, corner_of
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.scene.coverage import Coverage, shifted_axes, window_on_guide
from rhopnn_scenes.scene.geometry import Geometry
from rhopnn_scenes.scene.guides import decoded, mean_band, shifted, without_masked
from rhopnn_scenes.scene.pair import Pair
from rhopnn_scenes.scene.sample_rule import SampleRule
from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.scene.scatter import Sensor
from rhopnn_scenes.scene.warping import Placement, WarpedSampling


class Trouble(IntEnum):
    """How far the two images were found to disagree at an HS pixel."""

    NONE = 0
    DOUBTFUL = 1  # no fit for the whole scene uses it
    WRONG = 2  # no fit uses it, and the guide gives it no detail


class GuideErrors(NamedTuple):
    noise: tuple[float, ...]  # the most that each band can have, as a deviation in its own units
    misfit: float  # the share of the reduced guide's detail that no mix of the cube's bands shows


@dataclass(frozen=True, eq=False)
class Scene(Pair):
    geometry: Geometry = field(default_factory=Geometry)
    trouble: Patch | None = None  # a `Trouble` for each HS pixel
    guide_fit: float | None = None  # the share of the HS's detail that the guide explains
    guide_errors: GuideErrors | None = None  # only for a guide of several bands
    sample_rule: SampleRule = field(default_factory=SampleRule)

    def with_geometry(self, **measured: Any) -> "Scene":
        return replace(self, geometry=replace(self.geometry, **measured))

    @property
    def stated_ratio(self) -> float:
        """That of the files, in which a measurement may fill several of the cube's pixels."""
        down, across = self.geometry.repeats or (1, 1)
        return round((self.axes[0].ratio / down + self.axes[1].ratio / across) / 2, 10)

    def crop_hs(self, window: Window) -> "Scene":
        corner = corner_of(window)
        return replace(
            super().crop_hs(window),
            geometry=self.geometry.crop_hs(corner),
            trouble=self.trouble and self.trouble.moved(corner),
        )

    @cached_property
    def linear_guide(self) -> Raster:
        """The guide's bands in proportion to light, lined up, and with gaps where they are
        masked."""
        linear = without_masked(decoded(self.guide, self.geometry.guide_gamma), self.guide_mask)
        return shifted(linear, self.geometry.guide_shifts)

    @cached_property
    def guide_mean(self) -> Raster:
        """The mean of the bands of `linear_guide`."""
        return mean_band(self.linear_guide)

    @property
    def by_spectrometer(self) -> list["Scene"]:
        """The scene as each spectrometer sees it. The first is the one that fits the guide best."""
        if len(self.geometry.spectrometers) < 2:
            return [self]
        return [self.with_geometry(spectrometers=(one,)) for one in self.geometry.spectrometers]

    def spectrometer_of(self, position: int) -> int:
        """Which item of `by_spectrometer` holds the chosen band at this position."""
        index, spectrometers = self.indexes[position], self.geometry.spectrometers
        return next((n for n, one in enumerate(spectrometers) if index in one.bands), 0)

    @property
    def own_bands(self) -> Sequence[int]:
        """Those of the spectrometer, if this is an item of `by_spectrometer`."""
        spectrometers = self.geometry.spectrometers
        return spectrometers[0].bands if len(spectrometers) == 1 else range(self.hs.count)

    @cached_property
    def hs_window(self) -> Window:
        """The HS pixels that lie on the guide. Nothing else of the cube is read."""
        return window_on_guide(self, self.geometry.shift)

    @cached_property
    def sampling(self) -> Sampling:
        if self.placement or self.geometry.field:
            return self.warped_sampling
        moved = shifted_axes(self.axes, self.geometry.own_shift)
        rows, columns = map(Axis.crop_hs, moved, self.hs_window)
        return Sampling(rows, columns, self.geometry.mtf_gain)

    @cached_property
    def warped_sampling(self) -> WarpedSampling:
        """The general form of `sampling`, which any pair has."""
        stated, geometry = self.placement or Placement.of_axes(self.axes), self.geometry
        placement = stated.shifted(geometry.own_shift).bent(geometry.field)
        rows, columns = map(Axis.crop_hs, self.axes, self.hs_window)
        corner = corner_of(self.hs_window)
        return WarpedSampling(rows, columns, geometry.mtf_gain, placement.crop_hs(corner))

    @cached_property
    def sensor(self) -> Sensor:
        """`sampling` describes an exact cube. This also has the scatter, and so gives `e_b`."""
        if scatter := self.geometry.scatter:
            values = scatter.values.at(self.hs_window)
            return Sensor.scattered(self.sampling, self.warped_sampling, values)
        return Sensor.exact(self.sampling)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(
            self.axes, self.placement, self.geometry, self.hs_window, self.warped_sampling
        )

    def excluded(
        self, window: Window | None = None, least: Trouble = Trouble.DOUBTFUL
    ) -> np.ndarray:
        """The HS pixels that are masked or in trouble, by default for `hs_window`."""
        window = window or self.hs_window
        found = (
            self.trouble.at(window) >= least if self.trouble else np.zeros(shape_of(window), bool)
        )
        return found | (self.hs_mask.read([0], window)[0][0] != 0) if self.hs_mask else found

    def read_bands(self, first: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Values and validity of the chosen bands, from position `first` among them."""
        return self.hs.read_bands(self.indexes[first:], self.hs_window)

    def read_band(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        (values,), (valid,) = self.hs.read([self.indexes[position]], self.hs_window)
        return values, valid
