"""The `fast` preset of version 1 bundles, which is kept so that their weights stay of use.

Its rule is stored as "local-gain". That is not `--method local-gain`, which is today's default
without its network.
"""

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.arrays.operations import Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.sensed_guide import finest_detail
from rhopnn_scenes.fusion.methods.gains import LocalRegression
from rhopnn_scenes.fusion.methods.method import Method, Training
from rhopnn_scenes.fusion.methods.recipes import INSIDE_HALO, NetworkRecipe, Terms
from rhopnn_scenes.settings import Settings


class Version1(NetworkRecipe):
    """The network sees the guide's detail times the local gain, and the part of the band's detail
    that this leaves unexplained."""

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> Terms:
        arrays, guide = self._arrays, self.linear_mix.best_for(low, footprint)
        detail = finest_detail(arrays, low)
        gain = LocalRegression(guide, arrays).gain(detail, footprint)
        unexplained = detail - gain * guide.detail
        smooth, feature = (arrays.filter(self._sampling.inverse, x) for x in (low, unexplained))
        return Terms(
            guide, smooth, self._on_lattice(feature), self._on_lattice(gain), guide.smooth()
        )

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        guide_detail = self._padded(terms.guide.image, window) - self._up(
            terms.guide_smooth, window
        )
        detail = self._up(terms.gain, window, guide_detail)
        return detail[INSIDE_HALO], (self._up(terms.feature, window), detail)


VERSION_1 = Method(Version1, Scaling("local-gain"), bound=Settings.gamma, training=Training())
