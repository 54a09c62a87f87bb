"""The fine detail of the HS and of its guide, side by side on the HS grid of the whole scene."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.regression import mixed, moments, principal_axes, regress
from rhopnn_scenes.image.statistics import equalising_weights, standardise
from rhopnn_scenes.registration.misfit import probe_bands
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES, take_sample
from rhopnn_scenes.scene.scene import Scene

_DIRECTIONS = 10  # the principal components of the bands' detail that are kept
_SAMPLES_PER_DIRECTION = 25
_SOFTENING = 0.6  # HS pixels


class BlurredGuide:
    """The guide under the HS sensor's blur, on a lattice from which any HS pixel can be read."""

    def __init__(self, scene: Scene) -> None:
        self.sampling = sampling = scene.warped_sampling
        self.bands, self.mean_band = [], np.zeros(sampling.down.shape, np.float32)
        self.deviations: list[float] = []
        self.coverage = np.ones_like(self.mean_band)
        for values, valid in scene.linear_guide.read_bands(range(scene.linear_guide.count)):
            image, _, deviation = standardise(values, valid)
            blurred = sampling.down(image)
            if not valid.all():
                coverage = sampling.down(valid.astype(np.float32))
                blurred /= np.maximum(coverage, 1e-3)
                np.minimum(self.coverage, coverage, out=self.coverage)
            self.bands.append(blurred)
            self.deviations.append(deviation)
            self.mean_band += np.float32(deviation) * blurred
        self.mean_band /= self.mean_band.std() or 1


class Comparison:
    """`details` holds the leading principal components of the bands' detail, the strongest first,
    and `levels` the same mixes of the whole bands. `scene` has the bands of one spectrometer."""

    def __init__(self, scene: Scene, guide: BlurredGuide) -> None:
        self.scene, self.guide, self.centres = scene, guide, scene.warped_sampling.centres
        self.window = blur(self.centres.shape[1:], 2.0)
        guide_share = self.sensed(guide.coverage) * scene.warped_sampling.on_guide
        self._sample = sample = take_sample(scene, probe_bands(scene), guide_share)
        self.present = sample.weights > 0
        self.weights = sample.inside(1, "field")
        self.usable, self.samples = self.weights > 0, float(self.weights.sum())
        self.details, self.levels = np.array([*map(self.detail, sample.images)]), sample.images
        if self.samples >= FEWEST_SAMPLES:
            axes = self._leading(self.details)
            self.details, self.levels = mixed(axes, self.details), mixed(axes, self.levels)
        self._sample = replace(sample, images=self.levels)  # frees the bands

    @cached_property
    def guide_bands(self) -> np.ndarray:
        """The guide's bands as the HS pixels would see them."""
        return np.array([*map(self.guide.sampling.sensing(self.centres), self.guide.bands)])

    @cached_property
    def softened(self) -> tuple[np.ndarray, np.ndarray]:
        """The detail of the cube and that of the guide's bands, without the scatter that a
        resampled cube has."""
        soften = blur(self.usable.shape, _SOFTENING)
        guide = [soften(self.detail(band)) for band in self.guide_bands]
        return np.array([*map(soften, self.details)]), np.array(guide)

    def sensed(self, blurred: np.ndarray, displacement: np.ndarray | float = 0.0) -> np.ndarray:
        """A blurred guide image at the HS pixels, which may be displaced by some guide pixels."""
        return self.guide.sampling.sensing(self.centres + displacement)(blurred)

    def local_mean(self, image: np.ndarray, sigma: float) -> np.ndarray:
        return self._sample.local_mean(image, sigma)

    def detail(self, image: np.ndarray) -> np.ndarray:
        return self._sample.detail(image) * self.usable

    def agreement(self, guide: np.ndarray, details: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mix of the bands' `details` that imitates the guide's detail `guide`, and how well
        the two correlate around each pixel. Ground that differs between them hardly affects the
        mix.
        """
        weights = self.weights * equalising_weights([details, guide[None]], self.usable)
        window = self.window
        for _ in range(2):
            (mix,) = regress(details, guide[None], weights)
            imitation = mixed(mix, details)
            scale = np.sqrt(window(imitation * imitation) * window(guide * guide)) + 1e-30
            correlation = window(imitation * guide) / scale
            weights = weights * correlation.clip(0.03, 1) ** 2
        return imitation, correlation

    def _leading(self, details: np.ndarray) -> np.ndarray:
        """The mixes that give the first principal components, with every band scaled alike."""
        gram = moments(details, self.weights)
        sizes = np.sqrt(np.diag(gram))[:, None] + 1e-30
        count = min(_DIRECTIONS, int(self.samples) // _SAMPLES_PER_DIRECTION)
        axes = principal_axes(gram / sizes / sizes.T)[1][:count].T
        return np.where(sizes > 1e-20, axes / sizes, 0).T
