"""The one check of a finished band, for the harm that no stage foresaw."""

import math
from functools import cached_property

from rhopnn_scenes.fusion.arrays.operations import Image, sensed, through
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand
from rhopnn_scenes.fusion.methods.recipes import SharpImage
from rhopnn_scenes.image.filters import Filter, gaussian

_MOST_BIAS = 0.2  # how far a band's mean may move, in standard deviations
_MOST_DETAIL = 2.0  # times the detail that the inputs support
_SHARP_SENSOR = 0.25  # the blur, in lattice steps, of a sensor that sees what the cube's hides


def sampled(model: Model, image: Image) -> Image:
    """A guide-sized image on the HS grid, with nearly all of its contrast at that grid's scale."""
    sampling = model.sampling
    axes = (gaussian(a.centres(), _SHARP_SENSOR * a.ratio, a.guide_size) for a in sampling.lattice)
    return through(model.arrays, (Filter(*axes), *sampling.from_lattice), image)


class Guard:
    """Waves at the cube's own scale hardly show in the spectral error, since the sensor blurs them
    away. So this looks at a band through a sharper sensor. There it may have the cube's finest
    detail, raised as far as the same sensor raises the guide's."""

    def __init__(self, model: Model) -> None:
        self._model, self._arrays = model, model.arrays

    def detail_of(self, band: PreparedBand, sharp: SharpImage) -> Image:
        """The mean size of the result, over the measured pixels, goes to `passes`."""
        image = sharp.smooth if sharp.sampled is None else sharp.smooth + sharp.sampled
        return self._finest(image) * band.footprint.measured

    def passes(self, band: PreparedBand, error: float, bias: float, detail: float) -> bool:
        return (
            math.isfinite(error)
            and abs(bias) <= _MOST_BIAS * band.deviation
            and detail <= _MOST_DETAIL * self._growth * band.exp_error
        )

    def _finest(self, image: Image) -> Image:
        return image - self._arrays.filter(self._model.sampling.round_trip, image)

    @cached_property
    def _growth(self) -> float:
        model, guide = self._model, self._model.guide.mean_band
        views = sampled(model, guide), sensed(self._arrays, model.sampling, guide)
        sharp, usual = self._arrays.totals(*map(self._finest, views), sizes=True)
        return max(sharp / (usual or math.inf), 1)
