"""The default method on a whole scene: the runtime's local_gain.py, with numbers that are fitted
here, on any grid and with a model of the cube's scatter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_runtime.method import local_gain
from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, through
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.guide_noise import damp_noise
from rhopnn_scenes.fusion.guide.own_guide import OwnGuides
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, SensedGuide, finest_detail
from rhopnn_scenes.fusion.methods.method import Method, Training
from rhopnn_scenes.fusion.methods.numbers import Numbers
from rhopnn_scenes.fusion.methods.recipes import INSIDE_HALO, Fused, NetworkRecipe, Terms
from rhopnn_scenes.fusion.methods.scatter_error import scatter_error
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.registration.stages import IN_FULL
from rhopnn_scenes.scene.sampling import Sampling
from rhopnn_scenes.scene.scene import Scene, Trouble
from rhopnn_scenes.settings import Settings


@dataclass(frozen=True)
class _Grid:
    arrays: Arrays
    sampling: Sampling

    def blur(self, image: Image, sigma: float) -> Image:
        return self.arrays.filter(blur(image.shape, sigma), image)

    def finer(self, image: Image, sigma: float) -> Image:
        return image - self.blur(image, sigma)

    def lost(self, image: Image) -> Image:
        return image - self.filter("round_trip", image)

    def filter(self, name: str, image: Image) -> Image:
        return self.arrays.filter(getattr(self.sampling, name), image)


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
    def __init__(
        self, sensed: SensedGuide, arrays: Arrays, scaling: Scaling, context: Sequence[Image]
    ) -> None:
        super().__init__(sensed, arrays, scaling, context)
        self._is_curved = scaling.guide_mix == "curved" and len(sensed.bands) > 1
        if self._is_curved and sensed.prepared.noise_share is None:
            damp_noise(sensed, arrays)
        self.own_guides = OwnGuides(sensed, arrays, context) if self._is_curved else self.linear_mix
        self._grid = _Grid(arrays, sensed.sampling)
        self._unsure = _unsure_share(arrays, sensed.scene)
        self._scatter = sensed.scene.geometry.scatter

    def numbers(self, footprint: Footprint, noise: float) -> Numbers:
        return Numbers(self._arrays, footprint, self._context, self._scatter, noise)

    def terms(self, low: Image, footprint: Footprint, noise: float = 0) -> GainTerms:
        guide, numbers = self.own_guides.best_for(low, footprint), self.numbers(footprint, noise)
        return self.terms_under(guide, low, footprint, numbers, self._is_curved)

    def terms_under(
        self,
        guide: GuideImage,
        low: Image,
        footprint: Footprint,
        numbers: Numbers,
        has_its_gains: bool = False,
    ) -> GainTerms:
        """A guide that was made for this very image `has_its_gains` already."""
        arrays, grid = self._arrays, self._grid
        if has_its_gains:
            gain = local_gain.Gain(arrays.zeros(low.shape) + 1, 1.0)
        else:
            gain = local_gain.local_gain(grid, numbers, low, guide.detail, footprint.local_weights)
        exact, guide_detail = low, guide.detail
        if self._scatter:
            exact = low - scatter_error(arrays, self._sensed.scene, low, guide, gain.local)
            guide_detail = guide_detail + finest_detail(arrays, guide.low - guide.stored)
        safe, clean, outlying = local_gain.safe_part(
            grid, numbers, exact, guide.low, guide_detail, gain, self._unsure
        )
        feature, guide_blurred, amplitude = local_gain.network_terms(
            grid, numbers, clean, guide.low, gain.overall
        )
        return GainTerms(
            guide,
            grid.filter("inverse", clean),
            self._on_lattice(feature),
            self._on_lattice(gain.local),
            guide.smooth(),
            low=clean,
            set_aside=low - safe,
            without_scatter=exact,
            outlying=through(arrays, self._sampling.by_spline[0], outlying),
            guide_blurred=self._on_lattice(guide_blurred),
            overall_gain=gain.overall,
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
        assert isinstance(terms, GainTerms)
        arrays, sampling = self._arrays, self._sampling

        def add_outlying(tile: Window) -> None:
            detail[tile] = detail[tile] + arrays.filter(sampling.by_spline[1], terms.outlying, tile)

        arrays.each(add_outlying, tiles(sampling.guide_shape, arrays.tile_shape))
        smooth, reached = local_gain.consistent(self._grid, terms.low, reduced_detail)
        return Fused(smooth, reached + terms.set_aside)


def _unsure_share(arrays: Arrays, scene: Scene) -> Image | float | None:
    """Up to 1 where the blur is not known well enough to be undone in full. That is all ground if
    the gain is rough, and else the ground that gets no detail from the guide."""
    without_detail = scene.excluded(least=Trouble.WRONG)
    if scene.geometry.gain_is_rough:
        return 1.0
    if not without_detail.any():
        return None
    near = blur(without_detail.shape, local_gain.RINGING_REACH)(without_detail.astype(np.float32))
    return arrays.upload((2 * near).clip(0, 1))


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
