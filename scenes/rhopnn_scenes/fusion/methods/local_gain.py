"""The default method: guide detail under a local gain, which the network then corrects."""

from collections.abc import Sequence
from dataclasses import dataclass

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.guide_noise import damp_noise
from rhopnn_scenes.fusion.guide.own_guide import OwnGuides
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, SensedGuide, finest_detail
from rhopnn_scenes.fusion.methods import ringing
from rhopnn_scenes.fusion.methods.gains import LocalRegression
from rhopnn_scenes.fusion.methods.method import Method, Training
from rhopnn_scenes.fusion.methods.numbers import Numbers
from rhopnn_scenes.fusion.methods.recipes import INSIDE_HALO, Fused, NetworkRecipe, Terms
from rhopnn_scenes.fusion.methods.scatter_error import scatter_error
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.registration.stages import IN_FULL
from rhopnn_scenes.settings import Settings

_CONTEXT_REACH = 2.0  # HS pixels: the network sees what is finer than a blur of this deviation
_DENOISING = 0.6  # about twice the share of white noise's variance that the finest detail holds


@dataclass(frozen=True, kw_only=True)
class GainTerms(Terms):
    low: Image  # what the result must give back when it is reduced
    without_scatter: Image  # the given image, less the error of the cube's scatter
    set_aside: Image  # the given image less `low`: the part whose blur is not undone
    outlying: Image  # the detail in `set_aside` that is interpolated by a spline instead
    guide_blurred: Image  # on the lattice
    overall_gain: float
    amplitude: float  # scales the guide's detail to the size of the network's first input


class LocalGain(NetworkRecipe):
    """The estimate is an interpolation that undoes the sensor's blur, plus the guide's detail times
    a local gain.

    The network sees the part of that estimate which one overall gain on the guide does not explain,
    and beside it the guide. Both are high-pass filtered. So an image that nearly equals the guide
    gets nearly no correction, and neither the units nor the sign of either input matter.
    """

    def __init__(
        self, sensed: SensedGuide, arrays: Arrays, scaling: Scaling, context: Sequence[Image]
    ) -> None:
        super().__init__(sensed, arrays, scaling, context)
        self._is_curved = scaling.guide_mix == "curved" and len(sensed.bands) > 1
        if self._is_curved and sensed.prepared.noise_share is None:
            damp_noise(sensed, arrays)
        self.own_guides = OwnGuides(sensed, arrays, context) if self._is_curved else self.linear_mix
        self._unsure = ringing.unsure_share(arrays, sensed.scene)
        self._scatter = sensed.scene.geometry.scatter

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> GainTerms:
        guide = self.own_guides.best_for(low, footprint)
        return self.terms_under(guide, low, footprint, noise, Numbers(), self._is_curved)

    def terms_under(
        self,
        guide: GuideImage,
        low: Image,
        footprint: Footprint,
        noise: float,
        numbers: Numbers,
        has_its_gains: bool = False,
    ) -> GainTerms:
        """A guide that was made for this very image `has_its_gains` already."""
        arrays, inverse, scatter = self._arrays, self._sampling.inverse, self._scatter
        if has_its_gains:
            gain, overall = arrays.zeros(low.shape) + 1, 1.0
        else:
            gain, overall = LocalRegression(guide, arrays).spectral_gain(
                finest_detail(arrays, low), footprint, self._context, numbers
            )
        given, guide_detail = low, guide.detail
        if scatter:
            low = low - scatter_error(arrays, self._sensed.scene, low, guide, gain)
            guide_detail = guide_detail + finest_detail(arrays, guide.low - guide.stored)
        without_scatter = low
        outlying = ringing.outlying_detail(
            arrays, low, guide.low, gain, footprint, scatter, numbers
        )
        low = low - outlying
        if not isinstance(self._unsure, float) or self._unsure:
            unsure = ringing.unsure_detail(arrays, self._sampling, low, guide.low, gain)
            low = low - unsure * self._unsure
        set_aside = given - low
        if noise:  # undoing the blur would amplify it, so a Wiener filter takes it out first
            unexplained = finest_detail(arrays, low) - guide_detail * overall
            (share,) = numbers("denoising", lambda: [_noise_share(unexplained, noise, footprint)])
            low = low - unexplained * share
        own, coarser = low - guide.low * overall, blur(low.shape, _CONTEXT_REACH)
        blurred, guide_blurred = (arrays.filter(coarser, image) for image in (own, guide.low))
        (amplitude,) = numbers(
            "amplitude", lambda: [_size_ratio(own - blurred, guide.low - guide_blurred, footprint)]
        )
        return GainTerms(
            guide,
            arrays.filter(inverse, low),
            self._on_lattice(arrays.filter(inverse, own) - blurred),
            self._on_lattice(gain),
            guide.smooth(),
            low=low,
            set_aside=set_aside,
            without_scatter=without_scatter,
            outlying=ringing.for_the_spline(arrays, self._sampling, outlying),
            guide_blurred=self._on_lattice(guide_blurred),
            overall_gain=overall,
            amplitude=amplitude,
        )

    def expand(self, terms: Terms, window: Window) -> tuple[Image, tuple[Image, Image]]:
        assert isinstance(terms, GainTerms)
        guide = self._padded(terms.guide.image, window)
        guide_detail = guide - self._up(terms.guide_smooth, window)
        detail = self._up(terms.gain, window, guide_detail)
        own = self._up(terms.feature, window) + detail - guide_detail * terms.overall_gain
        second = (guide - self._up(terms.guide_blurred, window)) * terms.amplitude
        return detail[INSIDE_HALO], (own, second)

    def finish(self, terms: Terms, detail: Image, reduced_detail: Image) -> Fused:
        """The smooth part makes up for whatever the detail changes in the reduced image."""
        assert isinstance(terms, GainTerms)
        arrays, sampling = self._arrays, self._sampling

        def add_outlying(tile: Window) -> None:
            detail[tile] = detail[tile] + arrays.filter(sampling.by_spline[1], terms.outlying, tile)

        arrays.each(add_outlying, tiles(sampling.guide_shape, arrays.tile_shape))
        smooth = arrays.filter(sampling.inverse, terms.low - reduced_detail)
        reached = arrays.filter(sampling.round_trip, smooth) + reduced_detail
        return Fused(smooth, reached + terms.set_aside)


def _noise_share(detail: Image, noise: float, footprint: Footprint) -> float:
    (energy,) = footprint.fit_means(detail * detail)
    return float(min(_DENOISING * noise**2 / (energy + 1e-30), 1.25))


def _size_ratio(image: Image, other: Image, footprint: Footprint) -> float:
    energy, other_energy = footprint.fit_means(image * image, other * other)
    return float((energy / (other_energy + 1e-10)) ** 0.5)


DEFAULT = Method(
    LocalGain,
    Scaling("pan-residual"),
    stages=IN_FULL,
    bound=Settings.gamma,
    training=Training(starts_shipped=True),
    avoids_trouble=True,
    has_floor=True,
    finds_components=True,
    mixes_components=True,
)
