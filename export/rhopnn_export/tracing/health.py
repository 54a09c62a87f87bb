"""The outputs of `export pipeline --health`: one step of a stream's tracker, for a whole tile."""

from typing import Any, cast

import numpy as np

from rhopnn_export.tracing.recording import Recording
from rhopnn_runtime.method.comparison import RIDGE, Comparison
from rhopnn_runtime.method.gaps import HUGE, as_weights
from rhopnn_runtime.method.inputs import Inputs
from rhopnn_runtime.method.operations import ALL, Image
from rhopnn_runtime.method.tiling import Design


def measured(
    design: Design, recording: Recording, inputs: Inputs, guide: Image, shift: Image
) -> dict[str, Any]:
    comparison, trace = Comparison(design.tiling, recording), recording.trace
    probes = comparison.probes.mix("unmixing", inputs.cube)
    seen = comparison.reduced(comparison.guide_image(np.where(abs(guide) < HUGE, guide, 0)), shift)
    weights = comparison.weights(
        as_weights(cast(Image, inputs.band_share) > 0.9) * inputs.guide_share
    )
    images = comparison.detail(np.concatenate([probes, seen])) * weights
    count, size = len(probes), len(images)
    flat = images.reshape(1, size, int(np.prod(images.shape[1:])))
    gram: Any = trace.node("MatMul", [flat, flat.transpose(0, 2, 1)], (1, size, size)).reshape(
        1, size, size, 1
    )
    # ONNX has no solver, so Gaussian elimination takes the probes out, one after another.
    gains = recording.number("health.gains", ALL)
    left = np.concatenate(
        [gram * trace.constant(1 + RIDGE * np.eye(size)[..., None]), gains], axis=1
    )
    for _ in range(count):
        left = left[1:, 1:] - left[1:, :1] * left[:1, 1:] / (left[:1, :1] + 1e-20)
    own = gram[count : count + 1, count : count + 1] + 1e-20
    with_slopes = gram[count + 1 :, count : count + 1]
    fit = np.clip(1 - left[:1, :1] / own, 1e-6, 1)
    slopes = np.concatenate([gram[n : n + 1, n : n + 1] for n in (count + 1, count + 2)]) + 1e-20
    step = ((with_slopes - left[1:, :1]) / fit - with_slopes) / slopes
    if design.guide_bands == 1:
        exposure = fit / (0 - left[:1, -1:])
    else:
        exposure = gram[:1, count : count + 1] / own / recording.number("health.gains", slice(1))
    found = {"guide_fit": fit, "measured_shift": shift + step, "measured_exposure": exposure}
    return {name: value.reshape(1, len(value)) for name, value in found.items()}
