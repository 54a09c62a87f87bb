"""The PAN, prepared once for all bands."""

import numpy as np

from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.gaps import fill_gaps
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.image.windows import tiles
from rhopnn_runtime.scene.pair import Scene

_TILE = 256


class Guide:
    """`pan` is standardised, and continued smoothly where it is not `valid`."""

    def __init__(self, scene: Scene) -> None:
        self.sampling = sampling = scene.sampling
        (values,), (self.valid,) = scene.pan.read([0])
        self.pan, self.mean, self.deviation = standardise(values, self.valid)
        if not self.valid.all():
            coverage = sampling.down(self.valid)
            smooth = fill_gaps(sampling.down(self.pan) / np.maximum(coverage, 1e-3), coverage > 0.2)
            for tile in tiles(sampling.pan_shape, _TILE):
                if not self.valid[tile].all():
                    np.copyto(self.pan[tile], sampling.up(smooth, tile), where=~self.valid[tile])
        self.low = sampling.down(self.pan)
        # Isolates the finest detail of the HS grid, which says most about the detail below it.
        self.blur = blur(sampling.hs_shape, 0.55)
        self.low_detail = self.low - self.blur(self.low)

    def fill(self, band: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Continues a band into its gaps, following the PAN as the band does on average."""
        if valid.all():
            return band
        plain = fill_gaps(band, valid)
        detail, pan_detail = (plain - self.blur(plain))[valid], self.low_detail[valid]
        gain = np.float32(detail @ pan_detail / (pan_detail @ pan_detail + 1e-12))
        return fill_gaps(band - gain * self.low, valid) + gain * self.low
