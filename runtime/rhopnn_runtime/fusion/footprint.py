"""Where a band has output, and where its reprojection error can be measured."""

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.scene.pair import Scene

# An HS pixel counts if this share of what it saw has output. Small or riddled bands take less.
_COVERAGE_STEPS = (0.98, 0.5, 1e-3)


class Footprint:
    def __init__(
        self,
        scene: Scene,
        arrays: Arrays,
        hs_valid: np.ndarray,
        pan_valid: Image,
        pan_tiles: list[Window],
    ) -> None:
        self.hs_valid = hs_valid
        self._arrays, self._down = arrays, scene.sampling.down
        nearest = scene.nearest
        self.tiles = [
            (rows, columns)
            for rows, columns in pan_tiles
            if hs_valid[nearest.rows.block(rows)[1], nearest.columns.block(columns)[1]].any()
        ]
        low = arrays.upload(hs_valid.astype(np.float32))
        self.valid = arrays.zeros(scene.pan.shape)

        def mark(tile: Window) -> None:
            self.valid[tile] = arrays.filter(nearest, low, tile, pan_valid[tile])

        arrays.each(mark, self.tiles)
        self.pixels = arrays.total(self.valid)
        coverage = arrays.filter(self._down, self.valid)
        for least in _COVERAGE_STEPS:
            self.trusted = (coverage >= least) * low
            self.samples = arrays.total(self.trusted)
            if self.samples:
                break
        self._weights = self.trusted / (coverage + 1e-12)

    def mean(self, low: Image) -> float:
        """The mean of an HS-sized image over the trusted pixels."""
        return self._arrays.total(low * self.trusted) / self.samples

    def residual(self, low: Image, fused: Image) -> Image:
        """A band less the reduction of `fused`, which is 0 where invalid. 0 where not trusted."""
        return low * self.trusted - self._arrays.filter(self._down, fused) * self._weights
