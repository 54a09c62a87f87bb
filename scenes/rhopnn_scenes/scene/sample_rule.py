"""Decides how much each pixel counts in a fit, where either image has gaps."""

from typing import Literal

import numpy as np

from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.regression import presence
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.scene.coverage import Coverage

Purpose = Literal["shift", "field", "spectrometers"]


class SampleRule:
    """The default rule. A pixel's weight falls with the share of its bands, and of the guide under
    it, that is missing. It takes no weight from its neighbours, because local means are taken with
    the same weights in both images."""

    full_enough = 0.55  # a band takes part if it has this share of the fullest band's pixels
    is_graded = True  # whether weights lie between 0 and 1, and local means must use them
    reads_beyond = True  # whether to use a product's own masks, and the ground around --bounds

    def band_share(self, valid: np.ndarray) -> np.ndarray:
        """From (bands, rows, columns). Gaps that every pixel has single out none."""
        share = valid.sum(axis=0, dtype=np.float32) / len(valid)
        return share / np.percentile(share[share > 0], 90) if share.any() else share

    def weights(self, band_share: np.ndarray, guide_share: np.ndarray) -> np.ndarray:
        return presence(band_share) * presence(guide_share)

    def for_fitting(self, weights: np.ndarray, purpose: Purpose) -> np.ndarray:
        return weights

    def standardised(
        self, band: np.ndarray, valid: np.ndarray, band_share: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        return standardise(band, valid & (weights > 0), valid)

    def without_gaps(self, guide: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return fill_gaps(guide, valid)

    def filled_share(self, hs_valid: np.ndarray, coverage: Coverage) -> float:
        """How much of a region the cube fills. A flight line may only graze it."""
        return float((coverage.under(hs_valid) if coverage.placement else hs_valid).mean())
