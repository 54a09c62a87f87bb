"""Predicts a sharpened band's error from its inputs alone. docs/quality.md has the calibration.

What the guide fails to explain of the cube's finest detail, it will also fail to supply below the
cube's resolution.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.method.local_gain import FINEST, GAIN_REACH
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.methods.baselines import INTERPOLATION
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.fusion.methods.model import Model, Standardised
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.regression import mixed, regress
from rhopnn_scenes.scene.scene import Scene

# The error's variance, as multiples of that of the unexplained detail nearby and in the whole band,
# and of that of the explained detail nearby.
_NEARBY, _OVERALL, _ADDED = 19.0, 1.3, 0.9
_AROUND = 1.0  # HS pixels
_DAMPING = 0.7  # of the local gain, in units of the explained detail's mean energy


class ExpectedError(NamedTuple):
    deviations: np.ndarray  # on the HS grid and in stored units, with NaN where there is no data
    overall: float | None  # their RMS
    guide_fit: float | None  # the share of the band's finest detail that the guide explains


def expected_errors(scene: Scene, method: Method) -> Iterator[ExpectedError]:
    plain = replace(INTERPOLATION, avoids_trouble=method.avoids_trouble)
    models = Model.for_spectrometers(scene, plain, HostArrays())
    guides = [np.array([band.detail for band in model.sensed.bands]) for model in models]
    for position, (values, valid) in enumerate(scene.read_bands()):
        number, given = scene.spectrometer_of(position), Standardised.of(values, valid)
        if not (shown := valid & models[number].sampling.on_guide).any():
            yield ExpectedError(np.full(valid.shape, np.nan, np.float32), None, None)
            continue
        is_guided = method.adds_detail and scene.bands[position].good
        band = models[number].sensed.fill(given.image, valid)
        variances, fit = _variances(band, guides[number] * is_guided, shown)
        deviations = np.where(shown, np.sqrt(variances) * given.deviation, np.nan)
        overall = float(np.sqrt(variances[shown].mean()) * given.deviation)
        yield ExpectedError(deviations.astype(np.float32), overall, fit)


def _variances(band: np.ndarray, guide: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, float]:
    detail = band - blur(band.shape, FINEST)(band)
    (explained,) = mixed(regress(guide, detail[None], shown.astype(np.float32), 1e-5), guide)
    window, around = blur(band.shape, GAIN_REACH), blur(band.shape, _AROUND)
    energy = window(explained**2) + _DAMPING * np.mean(explained[shown] ** 2) + 1e-30
    explained = explained * (1 + window((detail - explained) * explained) / energy)
    left = (detail - explained) ** 2
    usual, total = float(left[shown].mean()), float(np.mean(detail[shown] ** 2))
    variances = around(_NEARBY * left + _ADDED * explained**2) + _OVERALL * usual
    return variances, max(1 - usual / total, 0) if total else 0.0
