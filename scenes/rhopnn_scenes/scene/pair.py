"""A cube and its guide, as their files and the user's options state them."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from rhopnn_runtime.image.windows import Window, moved
from rhopnn_scenes.image.patches import corner_of, grown
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.warping import Placement

P = TypeVar("P", bound="Pair")


@dataclass(frozen=True, eq=False)
class Pair:
    hs: Raster
    guide: Raster
    axes: tuple[Axis, Axis]  # with a `placement`, only their sizes and ratios count
    indexes: tuple[int, ...]  # the chosen bands of `hs`, from 0
    truth: Raster | None = None
    placement: Placement | None = None  # only where no axes can describe the pair
    placed_by_ground: bool = False  # whether georeferencing, and not sizes, gave the geometry
    hs_corner: tuple[int, int] = (0, 0)  # where this cube starts in the one it was cropped from
    guide_corner: tuple[int, int] = (0, 0)  # the same for the guide
    hs_mask: Raster | None = None  # on the cube's grid: not 0 where no fit may use the cube
    guide_mask: Raster | None = None  # the same for the guide, on its grid
    wanted: Window | None = None  # the guide's pixels that get output, if it has a margin

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        return tuple(self.hs.bands[index] for index in self.indexes)

    @property
    def files(self) -> list[Path]:
        rasters = self.hs, self.guide, self.hs_mask, self.guide_mask
        return [file for raster in rasters if raster for file in raster.files]

    @property
    def ratio(self) -> float:
        return (self.axes[0].ratio + self.axes[1].ratio) / 2

    def crop(self: P, window: Window) -> P:
        """The pair under a window of the guide, all of which gets output."""
        (rows, columns), (top, left) = map(Axis.crop_guide, self.axes, window), corner_of(window)
        return replace(
            self,
            guide=self.guide.crop(window),
            guide_corner=(self.guide_corner[0] + top, self.guide_corner[1] + left),
            axes=(rows, columns),
            truth=self.truth and self.truth.crop(window),
            placement=self.placement and self.placement.shifted((-top, -left)),
            guide_mask=self.guide_mask and self.guide_mask.crop(window),
            wanted=None,
        )

    def around(self: P, window: Window, margin: int) -> P:
        """The pair that gives output in `window`, and also sees `margin` guide pixels around it."""
        seen = grown(window, margin, self.guide.shape)
        return replace(self.crop(seen), wanted=None if seen == window else moved(window, seen, -1))

    def without_margin(self: P) -> P:
        """The pair on the grid of its output."""
        return self.crop(self.wanted) if self.wanted else self

    def crop_hs(self: P, window: Window) -> P:
        """The same pair with only a window of its cube."""
        (rows, columns), corner = map(Axis.crop_hs, self.axes, window), corner_of(window)
        return replace(
            self,
            hs=self.hs.crop(window),
            axes=(rows, columns),
            hs_corner=(self.hs_corner[0] + corner[0], self.hs_corner[1] + corner[1]),
            placement=self.placement and self.placement.crop_hs(corner),
            hs_mask=self.hs_mask and self.hs_mask.crop(window),
        )
