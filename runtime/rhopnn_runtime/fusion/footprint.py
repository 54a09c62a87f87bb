"""Where a band has output, and where its spectral error can be measured."""

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image, sensed, through
from rhopnn_runtime.image.windows import Shape, Window, tiles
from rhopnn_runtime.scene.pair import Scene

# An HS pixel is trusted if this share of the ground that it saw has output. A band so small or so
# full of gaps that it has no such pixel takes the next share.
_COVERAGE_STEPS = (0.98, 0.5, 1e-3)


class Footprint:
    """`valid` is 1 at the PAN pixels with output, and `pixels` counts them. `trusted` is 1 at the
    HS pixels that the output can be compared with, and `samples` counts those."""

    def __init__(
        self,
        scene: Scene,
        arrays: Arrays,
        hs_valid: np.ndarray,
        pan_valid: np.ndarray,
        uploaded_pan_valid: Image,
    ) -> None:
        self.hs_valid, self._pan_valid = hs_valid, pan_valid
        self._scene, self._arrays = scene, arrays
        self._on_lattice = scene.nearest_on_lattice(hs_valid)
        self.tiles = self.tiles_of(arrays.tile_shape)
        self.present, low = arrays.upload(hs_valid.astype(np.float32)), self._on_lattice
        low = self.present if low is hs_valid else arrays.upload(low.astype(np.float32))
        self.valid = arrays.zeros(scene.pan.shape)

        def mark(tile: Window) -> None:
            self.valid[tile] = arrays.filter(scene.nearest, low, tile, uploaded_pan_valid[tile])

        arrays.each(mark, self.tiles)
        coverage, on_pan = sensed(arrays, scene.sampling, self.valid), scene.sampling.on_pan
        seen = (
            self.present if on_pan is True else arrays.upload((hs_valid & on_pan) * np.float32(1))
        )
        for least in _COVERAGE_STEPS:
            self.trusted = (coverage >= least) * seen
            self.pixels, self.samples = arrays.totals(self.valid, self.trusted)
            if self.samples:
                break
        self._weights = self.trusted / (coverage + 1e-12)

    def tiles_of(self, size: int | Shape) -> list[Window]:
        """The tiles of this size that may hold output."""
        scene, nearest = self._scene, self._scene.nearest
        return [
            (rows, columns)
            for rows, columns in tiles(scene.pan.shape, size)
            if scene.covered[0][rows].any()
            and scene.covered[1][columns].any()
            and self._on_lattice[
                nearest.rows.block(rows)[1], nearest.columns.block(columns)[1]
            ].any()
            and self._pan_valid[rows, columns].any()
        ]

    def means(self, *images: Image, sizes: bool = False) -> list[float]:
        """The means of HS-sized images, or of their absolute values, over the trusted pixels."""
        totals = self._arrays.totals(*images, times=self.trusted, sizes=sizes)
        return [total / self.samples for total in totals]

    def residual(self, low: Image, reduced: Image) -> Image:
        """A band minus what the sensor would see of its output. `reduced` is `down` of that
        output, with 0 for missing pixels. The result is 0 where the HS pixel is not trusted."""
        reduced = through(self._arrays, self._scene.sampling.from_lattice, reduced)
        return low * self.trusted - reduced * self._weights
