"""Where a band has output, where its spectral error can be measured, and what its fits may use."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.windows import Shape, Window, tiles
from rhopnn_runtime.method.local_gain import FINEST
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, sensed, through
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.patches import corner_of
from rhopnn_scenes.scene.scene import Scene, Trouble

# An HS pixel is measured if this share of the ground that it saw has output. A band so small or so
# full of gaps that it has no such pixel takes the next share.
_COVERAGE_STEPS = (0.98, 0.5, 1e-3)


class Footprint:
    """`valid` is 1 at the guide pixels with output, and `pixels` counts them. `measured` is 1 at
    the HS pixels that the output can be compared with, and `samples` counts those. Fits use
    `weights` instead, whose sum is `weight`."""

    def __init__(
        self,
        scene: Scene,
        arrays: Arrays,
        hs_valid: np.ndarray,
        guide_valid: np.ndarray,
        known_share: np.ndarray | None = None,
    ) -> None:
        self.hs_valid, self._guide_valid = hs_valid, guide_valid
        self._scene, self._arrays, self._known_share = scene, arrays, known_share
        self._on_lattice = scene.coverage.nearest_on_lattice(hs_valid)
        self.tiles = self.tiles_of(arrays.tile_shape)
        self.full_tiles = {corner_of(tile) for tile in self.tiles if self._holds(np.all, tile)}
        self.present, low = arrays.upload(hs_valid.astype(np.float32)), self._on_lattice
        low = self.present if low is hs_valid else arrays.upload(low.astype(np.float32))
        self.valid = arrays.lasting(scene.guide.shape)

        def mark(tile: Window) -> None:
            if corner_of(tile) in self.full_tiles:
                self.valid[tile] = 1
            else:
                shown = arrays.upload(guide_valid[tile])
                self.valid[tile] = arrays.filter(scene.coverage.nearest, low, tile, shown)

        arrays.each(mark, self.tiles)
        coverage, on_guide = sensed(arrays, scene.sampling, self.valid), scene.sampling.on_guide
        seen = (
            self.present
            if on_guide is True
            else arrays.upload((hs_valid & on_guide) * np.float32(1))
        )
        for least in _COVERAGE_STEPS:
            self.measured = (coverage >= least) * seen
            self.pixels, self.samples = arrays.totals(self.valid, self.measured)
            if self.samples:
                break
        self._normalising = [self.measured / (coverage + 1e-12)] * 2
        if (sensor := scene.sensor).has_scatter:
            on_lattice = arrays.filter(sensor.down, self.valid)
            self._normalising = [
                self.measured / (abs(through(arrays, steps, on_lattice)) + 1e-12)
                for steps in (sensor.as_stored, sensor.as_stated)
            ]

    def _fitted_without(self, least: Trouble) -> tuple[Image, float]:
        scene, known = self._scene, self._known_share
        whole_pair = known is None and self.hs_valid.all() and not scene.wanted
        excluded = scene.excluded(least=least)
        if not excluded.any() and (whole_pair or not scene.sample_rule.is_graded):
            return self.measured, self.samples
        # The finest detail of a pixel depends on its neighbours, which may be filled or in trouble.
        clear = self.hs_valid & ~excluded
        nearby = blur(clear.shape, FINEST)(clear.astype(np.float32))
        guide_share = (np.ones_like(nearby) if known is None else known) * scene.sampling.on_guide
        weights = scene.sample_rule.weights(nearby * clear, guide_share)
        if (total := float(weights.sum(dtype=float))) < 1:
            return self.measured, self.samples
        return self._arrays.upload(weights), total

    @cached_property
    def _fitted(self) -> tuple[Image, float]:
        return self._fitted_without(Trouble.DOUBTFUL)

    @cached_property
    def local_weights(self) -> Image:
        """For a fit in a small window. Doubtful ground harms only itself there, and so counts."""
        return self._fitted_without(Trouble.WRONG)[0] if self._scene.trouble else self.weights

    @property
    def weights(self) -> Image:
        return self._fitted[0]

    @property
    def weight(self) -> float:
        return self._fitted[1]

    def fit_means(self, *images: Image, sizes: bool = False) -> list[float]:
        """As `means`, but with the weights of a fit."""
        totals = self._arrays.totals(*images, times=self.weights, sizes=sizes)
        return [total / self.weight for total in totals]

    def moments(self, *images: Image) -> np.ndarray:
        """The weighted mean product of each two images, as `image.regression.moments` gives it."""
        gram = np.empty((len(images), len(images)))
        for row, image in enumerate(images):
            totals = self._arrays.totals(*images[row:], times=image * self.weights)
            gram[row, row:] = gram[row:, row] = totals
        return gram / self.weight

    def tiles_of(self, size: int | Shape) -> list[Window]:
        """The tiles of this size that may hold output."""
        return [tile for tile in tiles(self._scene.guide.shape, size) if self._holds(np.any, tile)]

    def _holds(self, test: Callable[[np.ndarray], object], tile: Window) -> bool:
        """Whether `test` holds for each of the masks that together decide a tile's output."""
        coverage, (rows, columns) = self._scene.coverage, tile
        over = (axis.starts[span] for axis, span in zip(coverage.nearest, tile, strict=True))
        block = tuple(slice(at.min(), at.max() + 1) for at in over)
        masks = coverage.per_axis[0][rows], coverage.per_axis[1][columns], self._on_lattice[block]
        return all(map(test, (*masks, self._guide_valid[tile])))

    def shown(self) -> np.ndarray:
        """`valid` as booleans on the host."""
        return self._scene.coverage.under(self.hs_valid) & self._guide_valid

    def means(self, *images: Image, sizes: bool = False) -> list[float]:
        """The means of HS-sized images, or of their absolute values, over the measured pixels."""
        totals = self._arrays.totals(*images, times=self.measured, sizes=sizes)
        return [total / self.samples for total in totals]

    def residual(self, low: Image, reduced: Image, stated: bool = False) -> Image:
        """A band minus what the sensor would see of its output, and 0 where that is not measured.

        `reduced` is the sensor's `down` of that output, with 0 for missing pixels. If `stated`, the
        HS pixels are taken to have no scatter.
        """
        sensor = self._scene.sensor
        reduced = through(self._arrays, sensor.as_stated if stated else sensor.as_stored, reduced)
        return low * self.measured - reduced * self._normalising[stated]
