"""What a band of a compact output is computed from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

VERSION, VERSION_TAG = 1, "RHOPNN_COMPACT"
LOBES = 3  # of GDAL's Lanczos interpolation
SUMS, REMAINDERS, GEOLOCATION = "sums.vrt", "remainders.tif", "geolocation.tif"


@dataclass(frozen=True)
class Formula:
    """The band is `offset`, plus `weight` times its interpolated remainder, plus the terms."""

    terms: Sequence[tuple[str, float]]  # the file of a sharp image, and its weight
    weight: float
    offset: float
    corner: tuple[float, float]  # the output's top left corner, in rows and columns of remainder
    steps: tuple[float, float]  # the size of a remainder pixel, in output pixels
    floor: float = -math.inf  # the least value to give, if the type would allow less
    mask: str | None = None  # a file that is 0 where the band has no output

    @property
    def files(self) -> list[str]:
        return [name for name, _ in self.terms] + ([self.mask] if self.mask else [])
