"""A scene made ready for the network. Tuning and sharpening both start here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.prepared import Guide
from rhopnn_scenes.fusion.guide.sensed_guide import SensedGuide
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.image.correlation import Floors
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.scene.scene import Scene

SMALLEST_EXP_ERROR = 1e-5  # of the band's deviation: below this, float32 measures its own noise


class Standardised(NamedTuple):
    """An image at HS resolution with a mean of 0 and a deviation of 1, and 0 where invalid."""

    image: np.ndarray
    mean: float
    deviation: float
    valid: np.ndarray
    least: float  # of its valid values, before they were standardised

    @classmethod
    def of(cls, values: np.ndarray, valid: np.ndarray) -> "Standardised":
        least = (values if valid.all() else values[valid]).min() if valid.any() else 0
        return cls(*standardise(values, valid), valid, float(least))


@dataclass(frozen=True)
class PreparedBand:
    """A band or a component in working values, `(value - level) / scale`."""

    low: Image
    level: float
    scale: float
    deviation: float
    exp_error: float  # the mean reprojection error of plain interpolation, the unit of e_b
    footprint: Footprint
    flag: str | None = None  # why the band is only interpolated


class Model:
    """`scene` has the bands of one spectrometer. `context` holds a few HS-sized images that
    describe each pixel's spectrum. All spectrometers may share one `guide`."""

    def __init__(
        self,
        scene: Scene,
        method: Method,
        arrays: Arrays,
        context: Sequence[np.ndarray] = (),
        guide: Guide | None = None,
    ) -> None:
        self.scene, self.arrays, self.sampling = scene, arrays, scene.sampling
        self.method = method
        self.guide = guide or Guide(scene, arrays, method.avoids_trouble)
        self.sensed = SensedGuide(self.guide, scene, arrays)
        self.recipe = method.recipe(
            self.sensed, arrays, method.scaling, [*map(arrays.upload, context)]
        )
        self._footprint: Footprint | None = None

    @classmethod
    def for_spectrometers(
        cls, scene: Scene, method: Method, arrays: Arrays, context: Sequence[np.ndarray] = ()
    ) -> list["Model"]:
        first, *others = scene.by_spectrometer
        model = cls(first, method, arrays, context)
        return [model, *(cls(one, method, arrays, context, model.guide) for one in others)]

    def prepare(
        self, band: Standardised, good: bool = True, shown: np.ndarray | None = None
    ) -> PreparedBand:
        """`shown` narrows the band to the pixels that another tool's output has."""
        footprint = self.footprint_of(band.valid)
        if shown is not None and footprint.valid[~shown].any():
            narrowed = self.guide.valid & shown
            footprint = Footprint(self.scene, self.arrays, band.valid, narrowed)
        if not (footprint.samples and band.deviation):
            flag = "constant" if footprint.samples else "dead"
            return PreparedBand(
                self.arrays.zeros(band.valid.shape), band.mean, 1, 0, 0, footprint, flag
            )
        low = self.arrays.upload(self.sensed.fill(band.image, band.valid))
        (exp_error,) = footprint.means(abs(self.arrays.filter(self.sampling.round_trip, low) - low))
        exp_error = max(exp_error, SMALLEST_EXP_ERROR) * band.deviation
        level, scale = self.recipe.units(band.mean, band.deviation, exp_error)
        low = low * (band.deviation / scale) + (band.mean - level) / scale
        sizes = band.deviation / scale, exp_error / scale
        return PreparedBand(low, level, scale, *sizes, footprint, None if good else "bad")

    def correlation_floors(self, band: PreparedBand) -> Floors:
        """The variances under which ground counts as flat, because float32 cannot tell more."""
        floor = (1e-5 * self.sampling.correlation_window) ** 2
        return floor * band.deviation**2, floor

    def footprint_of(self, valid: np.ndarray) -> Footprint:
        """Bands that follow each other mostly have the same gaps, and then share a footprint."""
        if self._footprint is None or not np.array_equal(valid, self._footprint.hs_valid):
            self._footprint = None  # frees a guide-sized array before the next is made
            self._footprint = Footprint(
                self.scene,
                self.arrays,
                valid,
                self.guide.valid,
                self.guide.known_share,
            )
        return self._footprint
