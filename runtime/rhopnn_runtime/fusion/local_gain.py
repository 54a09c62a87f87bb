"""The default method: PAN detail under a local gain, which the network then corrects."""

from collections.abc import Sequence
from dataclasses import dataclass

from rhopnn_runtime.fusion.arrays import Arrays, Image
from rhopnn_runtime.fusion.footprint import Footprint
from rhopnn_runtime.fusion.own_pan import Pans, finest_detail
from rhopnn_runtime.fusion.recipes import INSIDE_HALO, NetworkRecipe, Terms
from rhopnn_runtime.fusion.regression import LocalRegression
from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.windows import Window

_CONTEXT_REACH = 2.0  # HS pixels: the network sees what is finer than a blur of this deviation
_DENOISING = 0.6  # about twice the share of white noise's variance that the finest detail holds


@dataclass(frozen=True, kw_only=True)
class GainTerms(Terms):
    low: Image  # what the result must give back when it is reduced
    pan_blurred: Image  # on the lattice
    overall_gain: float
    amplitude: float  # scales the PAN's detail to the size of the network's first input


class LocalGain(NetworkRecipe):
    """The estimate is an interpolation that undoes the sensor's blur, plus the PAN's detail times
    a local gain.

    The network sees the part of that estimate which one overall gain on the PAN does not explain,
    and beside it the PAN. Both are high-pass filtered. So an image that nearly equals the PAN gets
    nearly no correction, and neither the units nor the sign of either input matter.
    """

    def __init__(self, pans: Pans, arrays: Arrays, context: Sequence[Image]) -> None:
        super().__init__(pans, arrays)
        self._context, self._blur = context, blur(pans.sampling.hs_shape, _CONTEXT_REACH)

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> GainTerms:
        arrays, inverse = self._arrays, self._sampling.inverse
        pan, detail = self._pans.best_for(low, footprint), finest_detail(arrays, low)
        gain, overall = LocalRegression(pan, arrays).spectral_gain(detail, footprint, self._context)
        if noise:  # undoing the blur would amplify it, so a Wiener filter takes it out first
            unexplained = detail - pan.detail * overall
            (energy,) = footprint.means(unexplained * unexplained)
            share = min(_DENOISING * noise**2 / (energy + 1e-30), 1.25)
            low = low - unexplained * float(share)  # a NumPy scalar would make the image float64
        own = low - pan.low * overall
        blurred, pan_blurred = (arrays.filter(self._blur, image) for image in (own, pan.low))
        own_detail, pan_detail = own - blurred, pan.low - pan_blurred
        own_energy, pan_energy = footprint.means(own_detail * own_detail, pan_detail * pan_detail)
        return GainTerms(
            pan,
            arrays.filter(inverse, low),
            self._on_lattice(arrays.filter(inverse, own) - blurred),
            self._on_lattice(gain),
            pan.smooth(),
            low=low,
            pan_blurred=self._on_lattice(pan_blurred),
            overall_gain=overall,
            amplitude=(own_energy / (pan_energy + 1e-10)) ** 0.5,
        )

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        assert isinstance(terms, GainTerms)
        pan = self._padded(terms.pan.image, window)
        pan_detail = pan - self._up(terms.pan_smooth, window)
        detail = self._up(terms.gain, window, pan_detail)
        own = self._up(terms.feature, window) + detail - pan_detail * terms.overall_gain
        guide = (pan - self._up(terms.pan_blurred, window)) * terms.amplitude
        return detail[INSIDE_HALO], (own, guide)

    def _smooth(self, terms: Terms, reduced_detail: Image) -> Image:
        """Makes up for whatever the detail changes in the reduced image."""
        assert isinstance(terms, GainTerms)
        return self._arrays.filter(self._sampling.inverse, terms.low - reduced_detail)
