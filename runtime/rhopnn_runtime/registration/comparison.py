"""The fine detail of the HS and of its guide, side by side on the HS grid of the whole scene."""

import numpy as np
import scipy

from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.statistics import equalising_weights, standardise
from rhopnn_runtime.registration.misfit import probe_bands
from rhopnn_runtime.scene.pair import Scene

FEWEST_SAMPLES = 150
_DIRECTIONS = 10  # the principal components of the bands' detail that are kept
_SAMPLES_PER_DIRECTION = 25
_MOST_FITTED = 200_000  # pixels that a regression over the whole scene looks at


class BlurredGuide:
    """The guide under the HS sensor's blur, on a lattice from which any HS pixel can be read."""

    def __init__(self, scene: Scene) -> None:
        self.sampling = sampling = scene.warped_sampling
        self.bands, self.intensity = [], np.zeros(sampling.down.shape, np.float32)
        self.coverage = np.ones_like(self.intensity)
        for values, valid in scene.guide.read_bands(range(scene.guide.count)):
            image, _, deviation = standardise(values, valid)
            blurred = sampling.down(image)
            if not valid.all():
                coverage = sampling.down(valid.astype(np.float32))
                blurred /= np.maximum(coverage, 1e-3)
                np.minimum(self.coverage, coverage, out=self.coverage)
            self.bands.append(blurred)
            self.intensity += np.float32(deviation) * blurred
        self.intensity /= self.intensity.std() or 1


class Comparison:
    """`details` holds the leading principal components of the bands' detail, the strongest first,
    and `usable` says where both images are clear of gaps. `scene` is one spectrometer's part."""

    def __init__(self, scene: Scene, guide: BlurredGuide) -> None:
        self.scene, self.guide, self.centres = scene, guide, scene.warped_sampling.centres
        self._smooth, self.window = (blur(self.centres.shape[1:], sigma) for sigma in (1.0, 2.0))
        bands = list(scene.hs.read_bands(probe_bands(scene), scene.hs_window))
        fullest = max(valid.mean() for _, valid in bands)
        bands = [(values, valid) for values, valid in bands if valid.mean() >= 0.9 * fullest]
        shared = np.all([valid for _, valid in bands], axis=0)
        both = shared & scene.warped_sampling.on_pan & (self.sensed(guide.coverage) > 0.99)
        self.usable = both if both.all() else scipy.ndimage.minimum_filter(both, 5)
        self.usable[[0, -1]] = self.usable[:, [0, -1]] = False
        self.samples = int(self.usable.sum())
        self.details = np.empty((len(bands), *shared.shape), np.float32)
        for detail, (values, _) in zip(self.details, bands, strict=True):
            detail[:] = self.detail(standardise(values, shared)[0])
        if self.samples >= FEWEST_SAMPLES:
            self.details = self._leading(self.details)

    def sensed(self, blurred: np.ndarray, displacement: np.ndarray | float = 0.0) -> np.ndarray:
        """A blurred guide image at the HS pixels, which may be displaced by some PAN pixels."""
        return self.guide.sampling.sensing(self.centres + displacement)(blurred)

    def detail(self, image: np.ndarray) -> np.ndarray:
        return (image - self._smooth(image)) * self.usable

    def agreement(self, pan: np.ndarray, details: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mix of the bands' `details` that imitates the guide's detail `pan`, and how well the
        two correlate around each pixel. Ground that differs between them hardly affects the mix.
        """
        weights, window = equalising_weights([details, pan[None]], self.usable), self.window
        for _ in range(2):
            columns = self._thinned(details)
            weighted = columns * self._thinned(weights)
            mix = np.linalg.lstsq(weighted @ columns.T, weighted @ self._thinned(pan), 1e-9)[0]
            imitation = np.tensordot(mix.astype(np.float32), details, 1)
            scale = np.sqrt(window(imitation * imitation) * window(pan * pan)) + 1e-30
            correlation = window(imitation * pan) / scale
            weights = weights * correlation.clip(0.03, 1) ** 2
        return imitation, correlation

    def _thinned(self, images: np.ndarray) -> np.ndarray:
        flat = images.reshape(*images.shape[:-2], -1)
        return flat[..., :: self.samples // _MOST_FITTED | 1].astype(float)

    def _leading(self, details: np.ndarray) -> np.ndarray:
        columns = self._thinned(details)
        sizes = np.linalg.norm(columns, axis=1, keepdims=True) / self.samples**0.5 + 1e-30
        columns /= sizes
        count = min(_DIRECTIONS, self.samples // _SAMPLES_PER_DIRECTION)
        axes = np.linalg.eigh(columns @ columns.T)[1][:, ::-1][:, :count]
        return np.tensordot(
            np.where(sizes > 1e-20, axes / sizes, 0).T.astype(np.float32), details, 1
        )
