"""The guide at its own resolution, prepared once for all bands."""

import numpy as np

from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.windows import tiles
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.guide.guide_share import GuideShare
from rhopnn_scenes.fusion.guide.white_noise import damped, noise_shares
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.scene.sampling import run_steps
from rhopnn_scenes.scene.scene import Scene

_TILE = 256


class Guide:
    """`bands` are those that detail is taken from, and `mean_band` is their mean. All are
    standardised, and continued smoothly where they have gaps or are masked. If `avoids_trouble`,
    the bands are also replaced by such a continuation where the scene is in trouble.

    `valid` says which pixels get output, and `known_share` how much of the guide under each HS
    pixel a fit may use. `present` marks the HS pixels under which `bands` are mostly real.
    """

    def __init__(self, scene: Scene, arrays: Arrays, avoids_trouble: bool = False) -> None:
        self._sampling, self.share = scene.sampling, GuideShare(scene, avoids_trouble)
        (values,), (self.known,) = scene.guide_mean.read([0])
        # The first spectrometer finds these two for a guide of several bands, and all share them.
        self.noise_share: np.ndarray | None = None
        self.steps: Curve | None = None
        self.valid = _with_output(scene, self.known)
        self.known_share = None if self.known.all() else self._sampling.reduce(self.known)
        counted, clear = self.known, self.share.clear
        self.present = clear if self.known_share is None else clear & (self.known_share > 0.5)
        if not clear.all() and (counted := self.known & scene.coverage.under(clear)).sum() < 2:
            counted = self.known
        image, self.mean, self.deviation = standardise(values, self.known)
        del values
        image = self._continued(image, None)
        noise = noise_shares(image, self.known) if avoids_trouble and scene.guide.count == 1 else []
        self.mean_band: Image = arrays.hold(damped(image, noise))
        del image
        self.bands: list[Image] = [self.mean_band]
        # Those of `bands`, before they were standardised.
        self.means, self.deviations = [self.mean], [self.deviation]
        if scene.guide.count > 1 or not clear.all():
            self.bands, self.means, self.deviations = [], [], []
            for values, _ in scene.linear_guide.read_bands(range(scene.guide.count)):
                band, mean, deviation = standardise(values, counted, self.known)
                band = damped(self._continued(band, self.share), noise)
                self.means.append(mean)
                self.deviations.append(deviation)
                self.bands.append(arrays.hold(band))
                del band

    def _continued(self, image: np.ndarray, share: GuideShare | None) -> np.ndarray:
        """Changes `image` in place."""
        if self.known_share is None and (share is None or share.clear.all()):
            return image
        sampling, low = self._sampling, self._sampling.reduce(image)
        known = share.clear if share else np.ones(low.shape, bool)
        if self.known_share is not None:
            low, known = low / np.maximum(self.known_share, 1e-3), known & (self.known_share > 0.2)
        smooth = run_steps(sampling.to_lattice, fill_gaps(low * known, known))
        if self.known_share is not None:
            for tile in tiles(sampling.guide_shape, _TILE):
                if not (kept := self.known[tile]).all():
                    image[tile] = np.where(kept, image[tile], sampling.up(smooth, tile))
        for tile in tiles(sampling.guide_shape, _TILE) if share else ():
            if share and (kept := share.at(tile)).min() < 1:
                image[tile] = kept * image[tile] + (1 - kept) * sampling.up(smooth, tile)
        return image


def _with_output(scene: Scene, known: np.ndarray) -> np.ndarray:
    """Masked pixels get output too, and those of a window's margin do not."""
    valid = known
    if scene.guide_mask:
        valid = np.ones_like(known)
        for _, present in scene.guide.read_bands(range(scene.guide.count)):
            valid &= present
    if scene.wanted:
        valid, before = np.zeros_like(valid), valid
        valid[scene.wanted] = before[scene.wanted]
    return valid
