"""The guide at its own resolution, prepared once for all bands."""

import numpy as np

from rhopnn_runtime.fusion.arrays import Arrays, Image
from rhopnn_runtime.image.gaps import fill_gaps
from rhopnn_runtime.image.resampling import pixel_grid
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.image.windows import tiles, whole
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.sampling import run_steps

_TILE = 256


class Guide:
    """`pan` is the guide as one band, and `bands` are those that detail is taken from. All are
    standardised, and continued smoothly where they are not `valid`.

    If `wary`, the bands also lose their detail where the scene does not trust them.
    """

    def __init__(self, scene: Scene, arrays: Arrays, wary: bool = False) -> None:
        self._sampling = scene.sampling
        (values,), (self.valid,) = scene.intensity.read([0])
        self._coverage = None if self.valid.all() else self._sampling.reduce(self.valid)
        pan, self.mean, self.deviation = standardise(values, self.valid)
        del values
        self.pan: Image = arrays.upload(self._continued(pan, None))
        self.uploaded_valid: Image = arrays.upload(self.valid)
        trust = scene.trust.at(pixel_grid(scene.hs_window))[0] if wary and scene.trust else None
        self.bands: list[Image] = [self.pan]
        if scene.guide.count > 1 or trust is not None:
            self.bands = []
            for values, _ in scene.guide.read_bands(range(scene.guide.count)):
                band = self._continued(standardise(values, self.valid)[0], trust)
                self.bands.append(arrays.lasting(band.shape))
                self.bands[-1][whole(scene.pan.shape)] = arrays.upload(band)

    def _continued(self, image: np.ndarray, trust: np.ndarray | None) -> np.ndarray:
        """Changes `image` in place."""
        if self._coverage is None and trust is None:
            return image
        sampling, low = self._sampling, self._sampling.reduce(image)
        known = np.ones(low.shape, bool)
        if self._coverage is not None:
            low, known = low / np.maximum(self._coverage, 1e-3), self._coverage > 0.2
        if trust is not None:
            known &= trust > 0.9
            trust = run_steps(sampling.to_lattice, trust)
        smooth = run_steps(sampling.to_lattice, fill_gaps(low * known, known))
        for tile in tiles(sampling.pan_shape, _TILE):
            kept = self.valid[tile].astype(np.float32)
            if trust is not None:
                kept *= (1.02 * sampling.up(trust, tile) - 0.01).clip(0, 1)
            if kept.min() < 1:
                image[tile] = kept * image[tile] + (1 - kept) * sampling.up(smooth, tile)
        return image
