"""A scene made ready for the network. Tuning and inference both start here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image
from rhopnn_runtime.fusion.footprint import Footprint
from rhopnn_runtime.fusion.guide import Guide
from rhopnn_runtime.fusion.recipes import Terms, recipe_for
from rhopnn_runtime.image.correlation import Floors
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.image.windows import Window, padded, tiles
from rhopnn_runtime.network.architecture import HALO
from rhopnn_runtime.network.scaling import Scaling
from rhopnn_runtime.scene.pair import Scene

_SMALLEST_EXP_ERROR = 1e-5  # of the band's deviation: below this, float32 measures its own noise


@dataclass(frozen=True)
class PreparedBand:
    """A band in working values, `(value - level) / scale`."""

    low: Image
    level: float
    scale: float
    deviation: float
    exp_error: float  # the mean reprojection error of plain interpolation
    footprint: Footprint
    terms: Terms
    flag: str | None = None  # why the band passes through without the network

    def relative_error(self, residual: Image) -> float:
        """e_b."""
        return self.footprint.mean(abs(residual)) / self.exp_error


class Model:
    def __init__(self, scene: Scene, scaling: Scaling, arrays: Arrays, tile_size: int) -> None:
        self.scene, self.arrays, self.sampling = scene, arrays, scene.sampling
        self.guide = guide = Guide(scene)
        self.recipe = recipe_for(scaling, guide, arrays)
        self.pan, self._pan_valid = arrays.upload(guide.pan), arrays.upload(guide.valid)
        self._tiles = [
            tile
            for tile in tiles(scene.pan.shape, tile_size)
            if guide.valid[tile].any()
            and all(c[span].any() for c, span in zip(scene.covered, tile, strict=True))
        ]
        self._footprint: Footprint | None = None

    def prepare(
        self,
        values: np.ndarray,
        valid: np.ndarray,
        good: bool = True,
        shown: np.ndarray | None = None,
    ) -> PreparedBand:
        """`shown` narrows the band to the pixels that another tool's output has."""
        footprint = self._footprint_of(valid)
        if shown is not None and footprint.valid[~shown].any():
            footprint = Footprint(
                self.scene, self.arrays, valid, self._pan_valid & shown, self._tiles
            )
        image, mean, deviation = standardise(values, valid)
        if not (footprint.samples and deviation):
            low = self.arrays.zeros(image.shape)
            flag = "constant" if footprint.samples else "dead"
            return PreparedBand(low, mean, 1, 0, 0, footprint, Terms(low), flag)
        low = self.arrays.upload(self.guide.fill(image, valid))
        exp_error = footprint.mean(abs(self.arrays.filter(self.sampling.round_trip, low) - low))
        exp_error = max(exp_error, _SMALLEST_EXP_ERROR) * deviation
        level, scale = self.recipe.units(mean, exp_error)
        low = low * (deviation / scale) + (mean - level) / scale
        terms = self.recipe.terms(low, footprint) if good else Terms(low)
        sizes = deviation / scale, exp_error / scale
        return PreparedBand(low, level, scale, *sizes, footprint, terms, None if good else "bad")

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image] | None]:
        """On a window: the estimate that the network corrects, and its inputs with their halo."""
        arrays, up_padded, around = self.arrays, self.sampling.up_padded(HALO), padded(window, HALO)
        base = arrays.filter(self.sampling.up, terms.skip, window)
        if terms.gain is None or self.recipe.detail is None:
            return base, None
        detail = arrays.filter(up_padded, terms.gain, around, self.recipe.detail[around])
        if self.recipe.injects:
            base += detail[HALO:-HALO, HALO:-HALO]
        if terms.feature is None:
            return base, None
        return base, (arrays.filter(up_padded, terms.feature, around), detail)

    def correlation_floors(self, band: PreparedBand) -> Floors:
        """float32's noise, under which ground counts as flat."""
        floor = (1e-5 * self.sampling.correlation_window) ** 2
        return floor * band.deviation**2, floor

    def spatial_loss(self, band: PreparedBand, fused: Image) -> Callable[[], float]:
        """The mean of 1 - |local correlation with the PAN|, as `Arrays.correlation_total` gives."""
        footprint, size = band.footprint, self.sampling.correlation_window
        total = self.arrays.correlation_total(
            fused, self.pan, footprint.valid, size, self.correlation_floors(band), footprint.tiles
        )
        pixels = footprint.pixels
        return lambda: 1 - total() / pixels

    def _footprint_of(self, valid: np.ndarray) -> Footprint:
        if self._footprint is None or not np.array_equal(valid, self._footprint.hs_valid):
            self._footprint = None  # frees a PAN-sized array before the next is made
            self._footprint = Footprint(
                self.scene, self.arrays, valid, self._pan_valid, self._tiles
            )
        return self._footprint
