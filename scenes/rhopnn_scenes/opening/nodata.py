"""Which pixels are missing, beyond those that a file declares."""

from dataclasses import replace
from typing import NamedTuple

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.readers.borders import mask_undeclared_border
from rhopnn_scenes.io.readers.photos import whole_pixels
from rhopnn_scenes.io.readers.wild_values import without_wild_values
from rhopnn_scenes.io.spectral import number


class Nodata(NamedTuple):
    given: float | str | None  # as --src-nodata
    keeps_wild_values: bool  # as the published method does

    def found_in(self, raster: Raster, window: Window, is_cube: bool = False) -> Raster:
        """The result holds only within `window`."""
        return self.wild_in(self.fill_in(raster, window, is_cube), window, is_cube)

    def fill_in(self, raster: Raster, window: Window, is_cube: bool = False) -> Raster:
        """The given value, or else an undeclared border. This reads only a few bands."""
        if self.given is None:
            return mask_undeclared_border(raster, window, is_cube)
        if self._is_none or not (is_cube or raster.declared_nodata is None):
            return raster
        named = replace(raster, nodata=number("--src-nodata", "the option", self.given))
        return named if is_cube else whole_pixels(named)

    def wild_in(self, raster: Raster, window: Window, is_cube: bool = False) -> Raster:
        if self._is_none:
            return raster
        return without_wild_values(raster, window, is_cube, self.keeps_wild_values)

    @property
    def _is_none(self) -> bool:
        return str(self.given).lower() == "none" and self.given is not None
