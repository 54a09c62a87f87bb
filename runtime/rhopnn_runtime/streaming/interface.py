"""What the runtime needs of a pipeline's graph, which rhopnn_export builds."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol

from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.bundles.fitted import Layout

CUBE, GUIDE, SHARP, ERROR = "cube", "guide", "sharp", "spectral_error"


class Graph(Protocol):
    layout: Layout
    precision: str
    cube_bands: int
    guide_bands: int
    ratios: tuple[Fraction, ...]
    tile: tuple[int, ...]
    margins: tuple[int, ...]

    @property
    def passes(self) -> Sequence[slice]:
        """For each run over one tile, the cube's bands that it takes."""

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the two inputs and the two outputs."""

    def weights(self, number: int = 0) -> Weights: ...

    def graph(self, weights: Weights) -> bytes: ...

    def graph_without_weights(self) -> bytes: ...
