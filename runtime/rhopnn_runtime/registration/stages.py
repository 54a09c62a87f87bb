"""The steps of registration, in order."""

from dataclasses import replace

from rhopnn_runtime.registration.comparison import BlurredGuide, Comparison
from rhopnn_runtime.registration.field import with_field
from rhopnn_runtime.registration.guide_fit import with_guide_fit
from rhopnn_runtime.registration.shift import measure_gamma, measure_shift
from rhopnn_runtime.registration.spectrometers import find_spectrometers, place_spectrometers
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.settings import NOMINAL_MTF_GAIN, Settings


def register(scene: Scene, settings: Settings) -> Scene:
    """The scene with the geometry that the settings give, or that they let the pixels decide."""
    fit_gain, moves = isinstance(settings.mtf_gain, str), settings.register == "auto"
    scene = replace(scene, mtf_gain=NOMINAL_MTF_GAIN if fit_gain else float(settings.mtf_gain))
    if moves:
        scene = replace(scene, spectrometers=find_spectrometers(scene))
    scene = replace(scene, guide_gamma=measure_gamma(scene.parts[0]))
    if moves or fit_gain:
        scene = _with_shift(scene, fit_gain, moves)
    guide = BlurredGuide(scene)
    comparison = Comparison(scene.parts[0], guide)
    if moves and (displaced := with_field(scene, comparison)):
        scene = displaced
        if fit_gain:  # an unmodelled displacement looks like blur, so the first gain was too low
            nominal = replace(scene.parts[0], mtf_gain=NOMINAL_MTF_GAIN)
            scene = replace(scene, mtf_gain=measure_shift(nominal, fit_gain=True).gain)
        guide = BlurredGuide(scene)
        comparison = Comparison(scene.parts[0], guide)
    return with_guide_fit(scene, [comparison, *(Comparison(p, guide) for p in scene.parts[1:])])


def _with_shift(scene: Scene, fit_gain: bool, moves: bool) -> Scene:
    if scene.spectrometers:
        return place_spectrometers(scene, fit_gain)
    found = measure_shift(scene, fit_gain)
    return replace(scene, shift=found.shift if moves else (0.0, 0.0), mtf_gain=found.gain)
