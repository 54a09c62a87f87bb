"""The images by which a tile measures its own shift, exposure and guide fit."""

import numpy as np

from rhopnn_runtime.method.gaps import as_weights
from rhopnn_runtime.method.inputs import in_proportion
from rhopnn_runtime.method.operations import Channels, Image, Operations
from rhopnn_runtime.method.tiling import Tiling

RIDGE = 1e-4  # damps the mix of the probes, as a share of each one's energy
_DETAIL_REACH = 1.0  # HS pixels: coarser detail finds larger shifts, but follows the light too


class Comparison:
    """Some mix of the cube's `probes` imitates the reduced guide. What it leaves follows the
    guide's slopes if the cube is displaced."""

    def __init__(self, tiling: Tiling, operations: Operations) -> None:
        self.probes, self.sight = (
            Channels(operations, tiling.ratios, x) for x in ("probes", "sight")
        )
        self._operations = operations

    def guide_image(self, guide: Image) -> Image:
        guide = in_proportion(self.sight, guide)
        return self.sight.mix("colours", guide) if len(guide) > 1 else guide

    def reduced(self, image: Image, shift: Image | None) -> Image:
        """The guide as a sensor with this shift sees it, and its slopes by that shift."""
        image = image if shift is None else self._operations.displaced(image, shift)
        names = "down", "down_by_row", "down_by_column"
        return np.concatenate([self.sight.filter(name, image) for name in names])

    def detail(self, image: Image) -> Image:
        return self.sight.finer(image, _DETAIL_REACH)

    def weights(self, present: Image) -> Image:
        """1 where both images have data all around, since the edge of a gap is no detail."""
        return as_weights(self.sight.blur(present, _DETAIL_REACH) > 0.98)
