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
        if self.given is None:
            raster = mask_undeclared_border(raster, window, is_cube)
        elif str(self.given).lower() == "none":
            return raster
        else:
            named = replace(raster, nodata=number("--src-nodata", "the option", self.given))
            if is_cube or raster.declared_nodata is None:
                raster = named if is_cube else whole_pixels(named)
        return without_wild_values(raster, window, is_cube, self.keeps_wild_values)
