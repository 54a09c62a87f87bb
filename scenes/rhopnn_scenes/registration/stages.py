"""The stages of registration. A method names those that it runs, in order."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from rhopnn_runtime.errors import warn
from rhopnn_scenes.registration.comparison import BlurredGuide, Comparison
from rhopnn_scenes.registration.field import with_field
from rhopnn_scenes.registration.guide_bands import GuideBands
from rhopnn_scenes.registration.guide_fit import POOR_FIT, guide_fit
from rhopnn_scenes.registration.record import describe_field
from rhopnn_scenes.registration.scatter import measure_scatter
from rhopnn_scenes.registration.sharpness import matched_gain
from rhopnn_scenes.registration.shift import (
    FEWEST_FOR_A_SHIFT,
    TRUSTED_MISFIT,
    measure_gamma,
    measure_shift,
)
from rhopnn_scenes.registration.spectrometers import find_spectrometers, place_spectrometers
from rhopnn_scenes.registration.trouble import find_trouble, troubled_share
from rhopnn_scenes.scene.geometry import Geometry
from rhopnn_scenes.scene.repeats import without_repeats
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN, Settings

_MISLEADING_SHARE = 0.002  # of the ground: less trouble than this is not worth registering again
_LEAST_CLEAR = 0.25  # if less of the ground is clear, what agrees does so by chance
_EXPLAINED = 0.7  # trouble that a displacement field cuts to this share was mostly displacement
_ALIKE_GAINS = 0.2  # amplitudes cannot tell gains apart that differ by less than this share
_SAFE_GAIN = 0.45  # under a guide of other ground, amplitudes may say anything
_SMALLEST_ROUGH_FIELD = 0.5  # guide pixels


class Registration:
    """What the stages share. Each replaces `scene` by one that holds what it has measured."""

    def __init__(self, scene: Scene, settings: Settings) -> None:
        self.scene, self.settings = scene, settings
        self.moves, self.fits_gain = settings.register == "auto", settings.mtf_gain == "auto"
        self.skipped: list[str] = []  # what there was too little ground to look for
        self._guide: tuple[object, BlurredGuide] | None = None
        self._compared: tuple[Scene, Comparison] | None = None

    def compare(self, scene: Scene) -> Comparison:
        """Blurring the guide is slow, and has to be done again only if its blur has changed."""
        geometry = scene.geometry
        key = geometry.mtf_gain, geometry.guide_gamma, geometry.guide_shifts, scene.axes
        if self._guide is None or self._guide[0] != key:
            self._guide = key, BlurredGuide(scene)
        return Comparison(scene.by_spectrometer[0], self._guide[1])

    @property
    def comparison(self) -> Comparison:
        """Of the clear ground, or of all ground if too little of it is clear."""
        scene, before = self.scene, self._compared and self._compared[0]
        if not (self._compared and before and _lies_alike(scene, before)):
            found = self.compare(scene)
            everywhere = self.compare(replace(scene, trouble=None)) if scene.trouble else found
            is_rare = found.samples < _LEAST_CLEAR * everywhere.samples
            self._compared = scene, everywhere if is_rare else found
        return self._compared[1]

    def change(self, **measured: object) -> None:
        self.scene = self.scene.with_geometry(**measured)


def _lies_alike(a: Scene, b: Scene) -> bool:
    names = "shift", "mtf_gain", "field", "spectrometers", "guide_shifts", "guide_gamma", "repeats"
    return a.trouble is b.trouble and all(
        getattr(a.geometry, name) == getattr(b.geometry, name) for name in names
    )


Stage = Callable[[Registration], None]


def repeats(work: Registration) -> None:
    if work.moves:
        work.scene = without_repeats(work.scene)


def shifts(work: Registration) -> None:
    """The shift of each spectrometer, the guide's gamma and the MTF gain, all from scratch."""
    gain = NOMINAL_MTF_GAIN if work.fits_gain else float(work.settings.mtf_gain)
    stated = Geometry(mtf_gain=gain, repeats=work.scene.geometry.repeats)
    work.scene = replace(work.scene, geometry=stated)
    spectrometers = find_spectrometers(work.scene) if work.moves else ()
    work.skipped += ["shifts between spectrometers"] * (spectrometers is None)
    work.change(spectrometers=spectrometers or ())
    work.change(guide_gamma=measure_gamma(work.scene.by_spectrometer[0]))
    if spectrometers:
        work.scene = place_spectrometers(work.scene, work.fits_gain)
    elif work.moves or work.fits_gain:
        found = measure_shift(work.scene, work.fits_gain)
        work.change(shift=found.shift if work.moves else (0.0, 0.0), **found.of_the_gain)


def trouble(work: Registration) -> None:
    """Trouble misleads the shift, and a wrong geometry looks like trouble. So the shift is
    measured again on clear ground, and trouble that a displacement field explains is dropped."""
    everywhere = work.comparison
    work.skipped += ["clouds and changed ground"] * (everywhere.samples < FEWEST_SAMPLES)
    found = find_trouble(everywhere)
    if troubled_share(found, everywhere) > _MISLEADING_SHARE:
        for _ in range(2):
            before, work.scene = work.scene.geometry.misfit, replace(work.scene, trouble=found)
            shifts(work)
            work.scene = replace(work.scene, trouble=None)
            found = find_trouble(everywhere := work.comparison)
            # Trouble that was found before the images were placed at all is worth one more round.
            if not work.scene.geometry.misfit <= TRUSTED_MISFIT < before:
                break
        if work.moves and (displaced := with_field(work.scene, everywhere)):
            left = find_trouble(other := work.compare(displaced))
            if troubled_share(left, other) < _EXPLAINED * troubled_share(found, everywhere):
                found = left
    work.scene = replace(work.scene, trouble=found)


def field(work: Registration) -> None:
    if not (work.moves and (displaced := with_field(work.scene, work.comparison))):
        return
    work.scene = displaced
    if work.fits_gain:  # a displacement that is not modelled looks like blur
        nominal = displaced.by_spectrometer[0].with_geometry(mtf_gain=NOMINAL_MTF_GAIN)
        work.change(**measure_shift(nominal, fit_gain=True).of_the_gain)


def field_of_noise(work: Registration) -> None:
    """A guide that fits badly cannot place the cube to a fraction of its own pixels."""
    found = describe_field(work.scene)
    if (
        found
        and found["rms"] < _SMALLEST_ROUGH_FIELD
        and work.scene.geometry.misfit > TRUSTED_MISFIT
    ):
        work.change(field=None)


def _has_clear_ground(work: Registration) -> bool:
    return not work.scene.trouble or bool(work.comparison.scene.trouble)


def guide_bands(work: Registration) -> None:
    """The shifts and the errors of a guide's several bands."""
    if work.scene.guide.count == 1 or work.comparison.samples < FEWEST_SAMPLES:
        return
    if _has_clear_ground(work):
        bands = GuideBands(work.comparison)
        if work.moves and (lined_up := bands.lined_up(work.scene)):
            work.scene = lined_up
            bands = GuideBands(work.comparison)
        work.scene = replace(work.scene, guide_errors=bands.errors())


def scatter(work: Registration) -> None:
    if work.moves and _has_clear_ground(work):
        work.change(scatter=measure_scatter(work.comparison))


def fit(work: Registration) -> None:
    """Also warns of what there was too little ground to look for."""
    samples, others = work.comparison.samples, map(work.compare, work.scene.by_spectrometer[1:])
    work.scene = replace(work.scene, guide_fit=guide_fit([work.comparison, *others]))
    if work.moves:
        work.skipped[:0] = ["its shift"] * (samples < FEWEST_FOR_A_SHIFT)
        work.skipped += ["a local displacement"] * (samples < FEWEST_SAMPLES)
    if work.skipped:
        warn(
            f"{work.scene.hs.name} has only {samples:.0f} clear pixels under the guide, which is "
            f"too few to look for {', or '.join(dict.fromkeys(work.skipped))}; a larger area would "
            "allow it"
        )


def useless_guide(work: Registration) -> None:
    """Whatever was fitted to a guide that says nothing was fitted to chance. The fringes of many
    clouds spoil the guide's fit too, but not that of the shift, which ignores outliers."""
    is_placed = work.scene.geometry.misfit <= TRUSTED_MISFIT and _has_clear_ground(work)
    if work.scene.guide_fit is not None and work.scene.guide_fit < POOR_FIT and not is_placed:
        work.change(shift=(0.0, 0.0), field=None, scatter=None, guide_shifts=(), guide_gamma=1.0)


def sharpness(work: Registration) -> None:
    """Amplitudes replace a rough gain, or confirm it if the guide fits at all. A gain that is too
    low raises waves, and one that is too high only gains less, so doubt leans to the second."""
    scene, fits = work.scene, (work.scene.guide_fit or 0) >= POOR_FIT
    geometry, is_nominal = scene.geometry, scene.geometry.mtf_gain == NOMINAL_MTF_GAIN
    # Amid much trouble, the search for it has favoured ground that suits the nominal gain.
    is_doubted = is_nominal and bool(scene.trouble) and scene.excluded().mean() > _LEAST_CLEAR
    if not (work.fits_gain and (geometry.gain_is_rough or is_doubted)):
        work.change(gain_is_rough=False)
    elif (gain := matched_gain(scene.by_spectrometer[0], fits)) is None:
        return
    elif not geometry.gain_is_rough:
        if gain > (1 + 2 * _ALIKE_GAINS) * geometry.mtf_gain:
            # Under more trouble, clouds' fringes may pass for detail.
            is_mostly_clear = scene.excluded().mean() < 0.5
            work.change(mtf_gain=gain if is_mostly_clear else geometry.mtf_gain, gain_is_rough=True)
    elif scene.guide_fit is not None and not fits:
        work.change(mtf_gain=max(gain, _SAFE_GAIN))
    elif abs(gain / geometry.mtf_gain - 1) < _ALIKE_GAINS:
        work.change(gain_is_rough=not fits or bool(geometry.scatter))
    else:
        work.change(mtf_gain=gain)
        if geometry.scatter:
            work.change(scatter=measure_scatter(work.comparison, is_certain=True))


PLACING = shifts, field, fit
AROUND_TROUBLE = shifts, trouble, field, fit
IN_FULL = (
    repeats, shifts, trouble, field, field_of_noise, guide_bands, scatter, fit, useless_guide,
    sharpness,
)  # fmt: skip


def register(scene: Scene, settings: Settings, stages: Sequence[Stage] = AROUND_TROUBLE) -> Scene:
    """The scene with the geometry that the settings give, or that they let the pixels decide."""
    work = Registration(scene, settings)
    for stage in stages:
        stage(work)
    return work.scene if sharpness in stages else work.scene.with_geometry(gain_is_rough=False)


def with_scatter_again(scene: Scene) -> Scene:
    """For a scene whose output records that it has scatter. That is too large to be stored, but
    follows from the inputs and from the rest of the geometry."""
    comparison = Registration(scene, Settings()).comparison
    return scene.with_geometry(scatter=measure_scatter(comparison, is_certain=True))
