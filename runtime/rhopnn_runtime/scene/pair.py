"""An HS cube and a PAN image, with the geometry that ties them together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.filters import Filter
from rhopnn_runtime.image.raster import Band, Raster
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.scene.sampling import Axis, Sampling
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN


@dataclass(frozen=True, eq=False)
class Scene:
    hs: Raster
    pan: Raster
    axes: tuple[Axis, Axis]  # as the files state them
    indexes: tuple[int, ...]  # the chosen bands of `hs`, from 0
    shift: tuple[float, float] = (0.0, 0.0)  # measured: PAN pixels down and to the right
    mtf_gain: float = NOMINAL_MTF_GAIN
    truth: Raster | None = None
    origin: tuple[int, int] = (0, 0)  # where this PAN starts in the one that it was cropped from

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        return tuple(self.hs.bands[index] for index in self.indexes)

    @property
    def shifted_axes(self) -> tuple[Axis, Axis]:
        return self.axes[0].shifted(self.shift[0]), self.axes[1].shifted(self.shift[1])

    @cached_property
    def hs_window(self) -> Window:
        """The part of the HS that lies on the PAN. Nothing else of it is read."""
        rows, columns = (axis.hs_span() for axis in self.shifted_axes)
        return rows, columns

    @cached_property
    def sampling(self) -> Sampling:
        rows, columns = map(Axis.crop_hs, self.shifted_axes, self.hs_window)
        return Sampling(rows, columns, self.mtf_gain)

    @cached_property
    def covered(self) -> list[np.ndarray]:
        """Per axis, the PAN pixels with HS data. A measured shift never cuts an edge off."""
        pairs = zip(self.axes, self.shifted_axes, strict=True)
        return [stated.covered() | shifted.covered() for stated, shifted in pairs]

    @cached_property
    def nearest(self) -> Filter:
        """Carries a mask from the HS grid to the PAN grid."""
        return Filter(*map(Axis.nearest, self.sampling.axes, self.covered))

    def read_bands(self, first: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Values and validity of the chosen bands, from position `first` among them."""
        return self.hs.read_bands(self.indexes[first:], self.hs_window)

    def read_band(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        (values,), (valid,) = self.hs.read([self.indexes[position]], self.hs_window)
        return values, valid

    def crop(self, window: Window) -> "Scene":
        """The scene under a window of the PAN."""
        rows, columns = map(Axis.crop_pan, self.axes, window)
        truth = self.truth and self.truth.crop(window)
        origin = self.origin[0] + window[0].start, self.origin[1] + window[1].start
        pan = self.pan.crop(window)
        return replace(self, pan=pan, axes=(rows, columns), truth=truth, origin=origin)

    def cropped_like(self, part: "Scene") -> "Scene":
        """The same ground as `part`, which is a crop of a scene with the same PAN as this one."""
        rows, columns = (
            slice(start - own, start - own + size)
            for start, own, size in zip(part.origin, self.origin, part.pan.shape, strict=True)
        )
        return self.crop((rows, columns))
