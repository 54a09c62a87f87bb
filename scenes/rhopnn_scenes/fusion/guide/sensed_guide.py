"""The guide as the HS sensor would see it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.method.local_gain import FINEST
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, on_lattice, sensed, through
from rhopnn_scenes.fusion.guide.prepared import Guide
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.scene.sampling import Sampling
from rhopnn_scenes.scene.scene import Scene


class GuideImage:
    """One sharp image, with `low`, which is how an exact HS sensor would see it, and `stored`,
    which has the cube's scatter too. Gains are fitted
    against `detail`, the finest detail of `stored`."""

    def __init__(
        self,
        image: Image,
        low: Image,
        stored: Image,
        detail: Image,
        sampling: Sampling,
        arrays: Arrays,
    ) -> None:
        self.image, self.low, self.stored, self.detail = image, low, stored, detail
        self._sampling, self._arrays = sampling, arrays

    def smooth(self) -> Image:
        """`image` without the detail that the HS sensor cannot resolve. It is given on the lattice,
        so `sampling.up` brings it to the guide's grid."""
        arrays, sampling = self._arrays, self._sampling
        return on_lattice(arrays, sampling, arrays.filter(sampling.inverse, self.low))


def finest_detail(arrays: Arrays, low: Image) -> Image:
    """The finest detail that the HS grid holds."""
    return low - arrays.filter(blur(low.shape, FINEST), low)


class SensedGuide:
    """The guide's bands as one spectrometer sees them."""

    def __init__(self, guide: Guide, scene: Scene, arrays: Arrays) -> None:
        self.prepared, self.scene, self._arrays = guide, scene, arrays
        self.sampling = scene.sampling
        self.bands = [*map(self.sense, guide.bands)]

    def sense(self, image: Image) -> GuideImage:
        arrays, sensor = self._arrays, self.scene.sensor
        low = stored = sensed(arrays, self.sampling, image)
        if sensor.has_scatter:
            stored = through(arrays, (sensor.down, *sensor.as_stored), image)
        return GuideImage(image, low, stored, finest_detail(arrays, stored), self.sampling, arrays)

    def unresolved(self) -> Callable[[Window], list[Image]]:
        """Gives, for a tile, the detail of each band that the HS sensor cannot resolve."""
        pairs, up = [(band.image, band.smooth()) for band in self.bands], self.sampling.up
        return lambda at: [image[at] - self._arrays.filter(up, low, at) for image, low in pairs]

    def fill(self, band: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Continues a band into its gaps, following the guide as the band does on average."""
        if valid.all():
            return band
        (low, low_detail), plain = self._on_host, fill_gaps(band, valid)
        detail, guide_detail = (plain - blur(band.shape, FINEST)(plain))[valid], low_detail[valid]
        gain = np.float32(detail @ guide_detail / (guide_detail @ guide_detail + 1e-12))
        return fill_gaps(band - gain * low, valid) + gain * low

    @cached_property
    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        arrays, count = self._arrays, len(self.bands)
        low = arrays.mix([1 / count] * count, [band.low for band in self.bands])
        return arrays.download(low), arrays.download(finest_detail(arrays, low))
