"""Fits how an image's finest detail follows the guide's, place by place, at HS resolution."""

from rhopnn_runtime.method.local_gain import GAIN_REACH
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage
from rhopnn_scenes.image.filters import blur

_OVERALL_WEIGHT = 0.4  # that of the whole image's gain, as a share of an average window's weight


class LocalRegression:
    def __init__(self, guide: GuideImage, arrays: Arrays) -> None:
        self._arrays, self.guide_detail = arrays, guide.detail
        self._window = blur(guide.low.shape, GAIN_REACH)

    def moment(self, a: Image, b: Image, footprint: Footprint) -> Image:
        """The local mean of a product, pulled towards its mean over the whole image."""
        product = a * b * footprint.weights
        overall = self._arrays.totals(product)[0] / footprint.weight
        return self._arrays.filter(self._window, product) + _OVERALL_WEIGHT * overall

    def gain(self, detail: Image, footprint: Footprint) -> Image:
        """The local slope of `detail` on the guide's detail."""
        energy = self.moment(self.guide_detail, self.guide_detail, footprint) + 1e-10
        return self.moment(detail, self.guide_detail, footprint) / energy
