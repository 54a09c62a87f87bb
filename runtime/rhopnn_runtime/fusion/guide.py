"""The PAN, prepared once for all bands."""

import numpy as np

from rhopnn_runtime.architecture import HALO
from rhopnn_runtime.filters import blur
from rhopnn_runtime.fusion.filling import fill_gaps
from rhopnn_runtime.scene import Scene
from rhopnn_runtime.tiling import spans, tiles

_TILE = 256


def standardise(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Float32 with mean 0 and deviation 1, and 0 where invalid; the mean; the deviation.

    A constant image has the deviation 0.
    """
    strips = list(spans(len(values), _TILE))  # keeps the float64 copies small
    image, count = np.zeros(values.shape, np.float32), np.count_nonzero(valid)
    if not count:
        return image, 0.0, 0.0
    anchor = float(values.flat[np.argmax(valid)])
    total = squares = 0.0
    for rows in strips:
        sample = values[rows][valid[rows]].astype(np.float64) - anchor
        total, squares = total + sample.sum(), squares + sample @ sample
    mean, deviation = anchor + total / count, max(squares / count - (total / count) ** 2, 0) ** 0.5
    if deviation:
        for rows in strips:
            centred = np.where(valid[rows], values[rows].astype(np.float64) - mean, 0)
            image[rows] = centred / deviation
    return image, float(mean), float(deviation)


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

    def detail(self, smooth: np.ndarray) -> np.ndarray:
        """PAN less the interpolation of `smooth`, with the network's halo around it."""
        detail = np.pad(self.pan, HALO, mode="reflect")
        for tile in tiles(detail.shape, _TILE):
            detail[tile] -= self.sampling.up_padded(smooth, tile)
        return detail

    def fill(self, band: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Continues a band into its gaps, following the PAN as the band does on average."""
        if valid.all():
            return band
        plain = fill_gaps(band, valid)
        detail, pan_detail = (plain - self.blur(plain))[valid], self.low_detail[valid]
        gain = np.float32(detail @ pan_detail / (pan_detail @ pan_detail + 1e-12))
        return fill_gaps(band - gain * self.low, valid) + gain * self.low
