"""ρ-PNN as published (Guarino et al. 2025): the network's inputs, and all else that is its own.

rhopnn_train/tuning/schedule.py holds its Algorithm 1, and settings.py its Table II. A stored bundle
of this method keeps its very pixels, so nothing here may change without a new rule.
"""

from dataclasses import replace

import numpy as np
import scipy

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.bundles.scaling import Scaling, at_full_scale
from rhopnn_scenes.fusion.arrays.operations import Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.methods.method import Method, Training
from rhopnn_scenes.fusion.methods.recipes import (
    INSIDE_HALO,
    NetworkRecipe,
    Terms,
)
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.registration.stages import PLACING
from rhopnn_scenes.scene.coverage import Coverage
from rhopnn_scenes.scene.sample_rule import Purpose, SampleRule
from rhopnn_scenes.scene.scene import Scene


class Paper(NetworkRecipe):
    """The network sees the interpolated band and the PAN, and its output is added to that band.

    The PAN is divided by its full scale, which is 65536 for 16-bit counts. Each band is given the
    mean and the deviation that the PAN then has, so that a weak band is tuned like a strong one.
    """

    @staticmethod
    def measured(scaling: Scaling, scene: Scene) -> Scaling:
        return at_full_scale(scaling, scene)

    def units(self, mean: float, deviation: float, exp_error: float) -> tuple[float, float]:
        guide, full = self._sensed.prepared, self._scaling.pan_scale
        scale = deviation / (guide.deviation / full or 1)
        return mean - guide.mean / full * scale, scale

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        return Terms(self.linear_mix.best_for(low, footprint), low, self._on_lattice(low))

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        prepared, band = self._sensed.prepared, self._up(terms.feature, window)
        guide = (
            self._padded(terms.guide.image, window) * prepared.deviation + prepared.mean
        ) / self._scaling.pan_scale
        return band[INSIDE_HALO] * 0, (band, guide)


class PaperAtFullScale(Paper):
    """As in the authors' experiments, all bands are divided by one full scale. A band with little
    detail then drowns in the network's own error."""

    def units(self, mean: float, deviation: float, exp_error: float) -> tuple[float, float]:
        return 0.0, self._scaling.hs_scale


class WholePixels(SampleRule):
    """Fits use only pixels that have all of their data, and that lie far from every gap."""

    full_enough, is_graded, reads_beyond = 0.9, False, False

    def band_share(self, valid: np.ndarray) -> np.ndarray:
        return valid.sum(axis=0, dtype=np.float32) / len(valid)

    def weights(self, band_share: np.ndarray, guide_share: np.ndarray) -> np.ndarray:
        return ((band_share > 0.999) & (guide_share > 0.99)).astype(np.float32)

    def for_fitting(self, weights: np.ndarray, purpose: Purpose) -> np.ndarray:
        if weights.all():
            return weights
        if purpose == "spectrometers":
            return blur(weights.shape, 2.0)(weights) > 0.97
        return scipy.ndimage.minimum_filter(weights, 11 if purpose == "shift" else 5)

    def standardised(
        self, band: np.ndarray, valid: np.ndarray, band_share: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        return standardise(band, valid & (band_share > 0.999))

    def without_gaps(self, guide: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return guide

    def filled_share(self, hs_valid: np.ndarray, coverage: Coverage) -> float:
        return float(hs_valid.mean())


_TRAINING = Training(
    has_biases=True,
    outer_layer_rate=1,
    adam_decay=0.999,
    squares_the_error=False,
    quiet_variance=1e-14,
    fixed_patches=True,
    keeps_the_switch=False,
    precision="float32",  # the inputs keep their level, so 16 bits would round their detail away
)
PAPER = Method(Paper, Scaling("band-scale"), WholePixels(), PLACING, training=_TRAINING)
PAPER_AT_FULL_SCALE = replace(PAPER, recipe=PaperAtFullScale, scaling=Scaling("full-scale"))
