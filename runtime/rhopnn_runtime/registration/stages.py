"""The steps of registration, in order."""

import math
from dataclasses import replace

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.windows import Patch
from rhopnn_runtime.registration.comparison import BlurredGuide, Comparison
from rhopnn_runtime.registration.field import with_field
from rhopnn_runtime.registration.guide_bands import GuideBands
from rhopnn_runtime.registration.guide_fit import POOR_FIT, guide_fit
from rhopnn_runtime.registration.record import describe_field
from rhopnn_runtime.registration.scatter import measure_scatter
from rhopnn_runtime.registration.sharpness import matched_gain
from rhopnn_runtime.registration.shift import (
    FEWEST_FOR_A_SHIFT,
    TRUSTED_MISFIT,
    measure_gamma,
    measure_shift,
)
from rhopnn_runtime.registration.spectrometers import find_spectrometers, place_spectrometers
from rhopnn_runtime.registration.trouble import find_trouble, troubled_share
from rhopnn_runtime.scene.geometry import Geometry
from rhopnn_runtime.scene.repeats import without_repeats
from rhopnn_runtime.scene.sample import FEWEST_SAMPLES
from rhopnn_runtime.scene.scene import Scene
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN, Settings

_MISLEADING_SHARE = 0.002  # of the ground: less trouble than this is not worth registering again
_LEAST_CLEAR = 0.25  # if less of the ground is clear, what agrees does so by chance
_MOST_ROUNDS, _SETTLED = 3, 0.1  # the second is a change of shift, in HS pixels
_ALIKE_GAINS = 0.2  # amplitudes cannot tell gains apart that differ by less than this share
_BLURRED_PLACE = 0.5  # guide pixels
_MENDED = 0.7  # trouble that a displacement field cuts to this share was mostly displacement


def register(scene: Scene, settings: Settings, in_full: bool = False) -> Scene:
    """The scene with the geometry that the settings give, or that they let the pixels decide, and
    with the places where its two images disagree. Only the default method has a use for what
    `in_full` adds."""
    scene = without_repeats(scene) if in_full and settings.register == "auto" else scene
    placed, searched = _with_shifts(scene, settings)
    comparison = _compare(placed)
    trouble = find_trouble(comparison)
    misleading = troubled_share(trouble, comparison) > _MISLEADING_SHARE
    if misleading:
        placed, trouble = _around_trouble(placed, trouble, settings)
        comparison = _compare(replace(placed, trouble=trouble))
    if settings.register == "auto" and (displaced := with_field(placed, comparison)):
        placed = replace(displaced, trouble=trouble)
        placed = _with_gain_again(placed) if settings.mtf_gain == "auto" else placed
        comparison = _compare(replace(placed, trouble=None))
        trouble = trouble and find_trouble(comparison)
    placed, guide = replace(placed, trouble=trouble), comparison.guide
    comparison = _on_clear_ground(placed, guide) if trouble else comparison
    if in_full and _follows_noise(placed, comparison):
        placed = placed.with_geometry(field=None)
        comparison = _on_clear_ground(placed, BlurredGuide(placed))
    if in_full:
        placed, comparison = _in_full(placed, comparison, settings.register == "auto")
    _warn_of_what_was_skipped(placed, settings, comparison.samples, searched)
    others = (Comparison(one, comparison.guide) for one in placed.by_spectrometer[1:])
    fit = guide_fit([comparison, *others])
    if in_full and fit is not None and fit < POOR_FIT:
        placed = placed.with_geometry(
            shift=(0.0, 0.0), field=None, scatter=None, guide_shifts=(), guide_gamma=1.0
        )
    if not (in_full and settings.mtf_gain == "auto"):
        placed = placed.with_geometry(gain_is_rough=False)
    elif placed.geometry.gain_is_rough:
        placed = _with_matched_gain(placed, (fit or 0) >= POOR_FIT)
    return replace(placed, guide_fit=fit)


def _follows_noise(scene: Scene, comparison: Comparison) -> bool:
    """A guide that fits badly cannot place the cube to a fraction of its own pixels."""
    field = describe_field(scene)
    return bool(field and field["rms"] < _BLURRED_PLACE and scene.geometry.misfit > TRUSTED_MISFIT)


def _in_full(scene: Scene, comparison: Comparison, moves: bool) -> tuple[Scene, Comparison]:
    """Adds the shifts and the errors of a guide's several bands, and the cube's scatter."""
    if scene.trouble and not comparison.scene.trouble:  # the guide shows other ground
        return scene, comparison
    if scene.guide.count > 1 and comparison.samples >= FEWEST_SAMPLES:
        bands = GuideBands(comparison)
        if moves and (lined_up := bands.lined_up(scene)):
            scene, comparison = lined_up, _compare(lined_up)
            bands = GuideBands(comparison)
        scene = replace(scene, guide_errors=bands.errors())
    return scene.with_geometry(scatter=measure_scatter(comparison) if moves else None), comparison


def _around_trouble(
    scene: Scene, trouble: Patch | None, settings: Settings
) -> tuple[Scene, Patch | None]:
    """Trouble misleads the shift, and a wrong geometry looks like trouble. So each is measured
    again in turn."""
    for _ in range(_MOST_ROUNDS):
        before = scene.geometry.shift
        scene = replace(_with_shifts(replace(scene, trouble=trouble), settings)[0], trouble=None)
        comparison = _compare(scene)
        trouble = find_trouble(comparison)
        if math.dist(before, scene.geometry.shift) < _SETTLED * scene.ratio:
            break
    if settings.register == "auto" and (displaced := with_field(scene, comparison)):
        other = _compare(displaced, comparison.guide)
        left = find_trouble(other)
        if troubled_share(left, other) < _MENDED * troubled_share(trouble, comparison):
            return scene, left
    return scene, trouble


def _compare(scene: Scene, guide: BlurredGuide | None = None) -> Comparison:
    return Comparison(scene.by_spectrometer[0], guide or BlurredGuide(scene))


def _on_clear_ground(scene: Scene, guide: BlurredGuide) -> Comparison:
    """Or on all ground, if too little of it is clear."""
    clear = _compare(scene, guide)
    everywhere = _compare(replace(scene, trouble=None), guide) if scene.trouble else clear
    return everywhere if clear.samples < _LEAST_CLEAR * everywhere.samples else clear


def _with_shifts(scene: Scene, settings: Settings) -> tuple[Scene, bool]:
    """Also says whether there was ground enough to search for spectrometers."""
    fit_gain, moves = isinstance(settings.mtf_gain, str), settings.register == "auto"
    gain = NOMINAL_MTF_GAIN if fit_gain else float(settings.mtf_gain)
    scene = replace(scene, geometry=Geometry(mtf_gain=gain, repeats=scene.geometry.repeats))
    spectrometers = find_spectrometers(scene) if moves else ()
    scene = scene.with_geometry(spectrometers=spectrometers or ())
    scene = scene.with_geometry(guide_gamma=measure_gamma(scene.by_spectrometer[0]))
    if spectrometers:
        scene = place_spectrometers(scene, fit_gain)
    elif moves or fit_gain:
        found = measure_shift(scene, fit_gain)
        shift = found.shift if moves else (0.0, 0.0)
        scene = scene.with_geometry(shift=shift, **found.of_the_gain)
    return scene, spectrometers is not None


def _with_gain_again(scene: Scene) -> Scene:
    """A displacement that is not modelled looks like blur, so the first gain was too low."""
    nominal = scene.by_spectrometer[0].with_geometry(mtf_gain=NOMINAL_MTF_GAIN)
    return scene.with_geometry(**measure_shift(nominal, fit_gain=True).of_the_gain)


def _with_matched_gain(scene: Scene, fits: bool) -> Scene:
    """Amplitudes replace a rough gain, or confirm it if the guide `fits` at all."""
    geometry, gain = scene.geometry, matched_gain(scene.by_spectrometer[0], fits)
    if gain is None:
        return scene
    if abs(gain / geometry.mtf_gain - 1) < _ALIKE_GAINS:
        return scene.with_geometry(gain_is_rough=not fits or bool(geometry.scatter))
    scene = scene.with_geometry(mtf_gain=gain)
    return with_scatter_again(scene) if geometry.scatter else scene


def _warn_of_what_was_skipped(
    scene: Scene, settings: Settings, samples: float, searched: bool
) -> None:
    moves, few = settings.register == "auto", samples < FEWEST_SAMPLES
    skipped = {
        "its shift": moves and samples < FEWEST_FOR_A_SHIFT,
        "shifts between spectrometers": not searched,
        "a local displacement": moves and few,
        "clouds and changed ground": few and not scene.for_paper,
    }
    if names := [name for name, is_skipped in skipped.items() if is_skipped]:
        warn(
            f"{scene.hs.name} has only {samples:.0f} clear pixels under the guide, which is too "
            f"few "
            f"to look for {', or '.join(names)}; a larger area would allow it"
        )


def with_scatter_again(scene: Scene) -> Scene:
    """For a scene whose output records that it has scatter. That is too large to be stored, but
    follows from the inputs and from the rest of the geometry."""
    comparison = _on_clear_ground(scene, BlurredGuide(scene))
    return scene.with_geometry(scatter=measure_scatter(comparison, is_certain=True))
