"""Planet's and Wyvern's masks, whose first band is 1 where the ground is clear."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster

_CLEAR = re.compile(r"(qa_)?clear(_mask)?", re.I)
_FILE = re.compile(r"udm2[^/\\]*$|wyvern[^/\\]*_data_mask[^/\\]*$", re.I)
# By the number of bands, those of what the ground still shows through, and those of what hides it.
# Planet has snow, shadow, light haze, heavy haze and cloud. Wyvern has cloud, haze and shadow.
_FLAGS = {8: ([1, 3], [2, 4, 5]), 4: ([2], [1, 3])}


def marks_clear_ground(raster: Raster) -> bool:
    return bool(_CLEAR.fullmatch(raster.bands[0].name)) or (
        raster.count > 1 and bool(_FILE.search(raster.name))
    )


def hidden_ground(raster: Raster) -> Raster:
    """The usual kind of mask, which is 1 where the ground is hidden."""
    showing, hiding = _FLAGS.get(raster.count, ([], []))

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        flags = raster.read(range(raster.count), window)[0]
        unclear = (flags[0] == 0) & ~(flags[showing] == 1).any(axis=0)
        return (unclear | (flags[hiding] == 1).any(axis=0))[None].astype(np.uint8)

    return replace(raster.as_mask(np.isnan), reader=read)
