"""What registration measures: how the cube really lies on its guide, beyond what the files say."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from rhopnn_scenes.image.resampling import SmoothMap
from rhopnn_scenes.scene.scatter import Scatter
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN

Shift = tuple[float, float]  # guide pixels down and to the right

LONGEST_SHIFT = 12  # HS pixels


class Spectrometer(NamedTuple):
    """Bands that see the ground at the same places."""

    bands: tuple[int, ...]  # indexes into the cube, from 0
    offset: Shift  # from the scene's mean shift


@dataclass(frozen=True, eq=False)
class Geometry:
    shift: Shift = (0.0, 0.0)  # the mean over the ground and the bands
    mtf_gain: float = NOMINAL_MTF_GAIN
    field: SmoothMap | None = None  # the local displacement beyond `shift`, over the cube
    spectrometers: tuple[Spectrometer, ...] = ()  # none if all bands share one shift
    scatter: Scatter | None = None  # none if the cube shows no sign of resampling
    guide_shifts: tuple[
        Shift, ...
    ] = ()  # where each guide band shows what the output has at (0, 0)
    guide_gamma: float = 1.0  # the exponent that makes an 8-bit guide linear
    repeats: tuple[float, float] | None = (
        None  # stored pixels for each measurement, down and across
    )
    misfit: float = 0.0  # the share of the reduced guide's detail that the cube does not explain
    gain_is_rough: bool = False  # whether `mtf_gain` could not be fitted to the guide

    @property
    def own_shift(self) -> Shift:
        """That of the spectrometer, if this describes only one."""
        down, right = self.spectrometers[0].offset if len(self.spectrometers) == 1 else (0, 0)
        return self.shift[0] + down, self.shift[1] + right

    def crop_hs(self, corner: tuple[int, int]) -> "Geometry":
        """The same geometry, for a crop of the cube that starts at `corner`."""
        field, scatter = self.field, self.scatter
        return replace(
            self, field=field and field.moved(corner), scatter=scatter and scatter.moved(corner)
        )
