"""All that was fitted on a scene besides the network, so that one fixed graph can do without the
scene. docs/bundle.md describes each tensor."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """How the two images were stored. Each pair is (down, across)."""

    ratios: tuple[float, float]
    # Where the first HS pixel's centre lies on a guide of the same ground, in guide pixels, by what
    # the files say. The bundle's measured `shift` adds to it.
    phases: tuple[float, float]
    is_aligned: bool = True  # whether the cube's rows and columns ran along the guide's
    mtf_gain_is_rough: bool = False
    guide_gamma: float = 1.0
    nodata: float | None = None  # NaN is always a gap
    guide_nodata: float | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    layout: Layout
    tensors: Mapping[str, np.ndarray]  # float32

    @property
    def guide_bands(self) -> int:
        return len(self.tensors["guide.means"])
