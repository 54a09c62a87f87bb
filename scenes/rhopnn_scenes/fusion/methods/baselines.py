"""The classical methods that the network is compared with."""

from collections.abc import Sequence

import numpy as np

from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, SensedGuide
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.fusion.methods.recipes import Interpolation, SharpImage
from rhopnn_scenes.image.regression import products, solve
from rhopnn_scenes.scene.sampling import run_steps


class Glp(Interpolation):
    """Adds the guide's detail under one gain for each of its bands.

    Under a PAN this is MTF-GLP-FS (Vivone, Restaino and Chanussot 2018), whose gain is fitted at
    full scale. Under several bands it is GLP-HS (Selva et al. 2015), whose gains are those of the
    mix of reduced guide bands that predicts the band best. It runs on the host only.
    """

    def __init__(
        self, sensed: SensedGuide, arrays: Arrays, scaling: Scaling, context: Sequence[Image]
    ) -> None:
        super().__init__(sensed, arrays, scaling, context)
        bands = sensed.bands
        self._against = np.array(
            [b.low for b in bands] if len(bands) > 1 else [self._at_full_scale(bands[0])]
        )
        self._fitted: tuple[Footprint, np.ndarray] | None = None

    def _at_full_scale(self, guide: GuideImage) -> Image:
        """Turns a covariance with the guide into a sum over the HS grid."""
        sampling = self._sampling
        rows, columns = (axis.matrix.T.astype(np.float32) for axis in sampling.up)
        transposed = np.ascontiguousarray(
            (columns @ (rows @ (guide.image * self._sensed.prepared.known)).T).T
        )
        return run_steps(sampling.from_lattice, transposed)

    def _covariances(self, low: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return products(
            self._against, low - np.average(low, weights=weights.astype(float)), weights
        )

    def sharpened(self, low: Image, footprint: Footprint) -> SharpImage:
        bands, weights = self._sensed.bands, footprint.weights
        if self._fitted is None or self._fitted[0] is not footprint:
            self._fitted = (
                footprint,
                np.transpose([self._covariances(b.low, weights) for b in bands]),
            )
        gains = solve(self._fitted[1], self._covariances(low, weights), cutoff=1e-12).tolist()
        smooth = low - self._arrays.mix(gains, [band.low for band in bands])
        return SharpImage(smooth, [band.image for band in bands], gains)


INTERPOLATION = Method(Interpolation, Scaling("exp"), adds_detail=False)
GLP = Method(Glp, Scaling("glp-fs"))
