"""How a cube that was resampled onto a map differs from an exact one, pixel by pixel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rhopnn_scenes.image.filters import AxisFilter, Filter
from rhopnn_scenes.image.patches import Patch
from rhopnn_scenes.image.resampling import Gather
from rhopnn_scenes.scene.sampling import Sampling, Steps
from rhopnn_scenes.scene.warping import WarpedSampling


@dataclass(frozen=True, eq=False)
class Scatter:
    """`values` has five images, all in HS pixels along the cube's own axes. Two say how far down
    and to the right of its stated place each pixel looked. Three give the blur that it has beyond
    the sensor's: the variances down and across, and their covariance. All five act to first order.
    """

    values: Patch
    position: float  # the RMS distance from the stated place, along one axis
    blur: float  # the mean of the further variance, along one axis
    error: float  # the energy of what scatter adds to the cube, as a share of its fine detail's

    def moved(self, corner: tuple[int, int]) -> "Scatter":
        return replace(self, values=self.values.moved(corner))


@dataclass(frozen=True, eq=False)
class Sensor:
    """How the stored HS pixels see a sharp image: `down`, and then `as_stored`. With `as_stated` in
    its place, the pixels have no scatter. Neither holds any step for an exact, straight pair."""

    down: Filter
    as_stored: Steps
    as_stated: Steps
    up: Filter

    @classmethod
    def exact(cls, sampling: Sampling) -> "Sensor":
        return cls(sampling.down, sampling.from_lattice, sampling.from_lattice, sampling.up)

    @classmethod
    def scattered(cls, sampling: Sampling, warped: WarpedSampling, values: np.ndarray) -> "Sensor":
        stored: Gather = warped.sensing(warped.centres, values)
        return cls(warped.down, (stored,), warped.from_lattice, sampling.up)

    @property
    def has_scatter(self) -> bool:
        return self.as_stored is not self.as_stated and bool(self.as_stored)

    @cached_property
    def down_after_up(self) -> Filter:
        """Spares making the sharp image of something that is only interpolated."""
        pairs = zip(self.down, self.up, strict=True)
        return Filter(*(AxisFilter(down.matrix @ up.matrix) for down, up in pairs))
