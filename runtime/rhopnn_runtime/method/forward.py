"""The forward pass: from a tile of the cube and its guide, to what the bands are made of."""

from typing import NamedTuple

import numpy as np

from rhopnn_runtime.method.bands import Bands, Rest
from rhopnn_runtime.method.components import Components
from rhopnn_runtime.method.inputs import Inputs, Preparation, Steering
from rhopnn_runtime.method.operations import Image, Operations
from rhopnn_runtime.method.tiling import Design


class Factors(NamedTuple):
    """Each list has an item for each part of the channels."""

    components: list[Image]  # the bands take them times the steering's `scale`
    rests: list[Rest]
    hidden: Image | None  # huge where the guide has a gap


class Forward:
    def __init__(self, design: Design, operations: Operations) -> None:
        self.prepare = Preparation(design, operations)
        self._components, self.bands = Components(design, operations), Bands(design, operations)

    def __call__(self, inputs: Inputs, steering: Steering) -> Factors:
        """Takes what `prepare` gives."""
        sharp, *on_hs_grid = zip(*self._components(inputs, steering), strict=True)
        represented, unfitted = map(np.concatenate, on_hs_grid)
        if steering.scale is not None:
            represented, unfitted = represented * steering.scale, unfitted * steering.scale
        return Factors([*sharp], self.bands(inputs, steering, represented, unfitted), inputs.hidden)
