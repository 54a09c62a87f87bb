"""The two graphs of the forward pass: the pipeline, which gives bands, and a stream's, which stops
before the step that a kernel does better."""

from typing import Any

import numpy as np

from rhopnn_export.tracing.health import measured
from rhopnn_export.tracing.recording import Recording
from rhopnn_runtime.files import graph as names
from rhopnn_runtime.files.graph import Graph
from rhopnn_runtime.image.windows import shape_of
from rhopnn_runtime.method.forward import Forward
from rhopnn_runtime.method.gaps import GAP, HUGE
from rhopnn_runtime.method.inputs import Steering
from rhopnn_runtime.method.operations import ALL, Numbers
from rhopnn_runtime.method.tiling import Design

_ABOUT = (
    "Sharpens one tile of a hyperspectral cube. Give it `cube` and `guide`, which cover the same "
    "ground, as float32 (1, bands, rows, columns) in their stored units, each with the margin on "
    "every side. Mirror the images where the margin passes their edge. NaN and the nodata value "
    "are gaps. `sharp` is the tile without its margin, with NaN in gaps. `spectral_error` is each "
    "band's error on that tile, where plain interpolation has 1."
)


def _images(design: Design, recording: Recording) -> tuple[Any, Any]:
    tiling, trace = design.tiling, recording.trace
    cube = trace.input(names.CUBE, 1, design.cube_bands, *shape_of(tiling.given))
    return cube, trace.input(
        names.GUIDE, 1, design.guide_bands, *shape_of(tiling.on_guide(tiling.given))
    )


def stream_graph(design: Design, numbers: Numbers, precision: str) -> Graph:
    recording, steering = Recording(numbers, precision), Steering()
    (cube, guide), given = _images(design, recording), recording.trace.input
    if not design.is_paper:
        shapes = (
            (2, cube.shape[1], 1),
            (2, guide.shape[1], 1),
            (1, 1, 1),
            (1, 1, 1),
            (1, *cube.shape[1:]),
        )
        steering = Steering(
            *(given(n, 1, *x) for n, x in zip(Steering._fields, shapes, strict=True))
        )
    forward = Forward(design, recording)
    components, (bands,), hidden = forward(
        forward.prepare(cube, guide, (True, True), steering), steering
    )
    outputs: Any = np.concatenate(components), bands.rest, bands.lowest, bands.errors, hidden
    listed = names.COMPONENTS, names.REST, names.LOWEST, names.ERROR, names.HIDDEN
    return recording.trace.graph(dict(zip(listed, outputs, strict=True)))


def pipeline_graph(design: Design, numbers: Numbers, precision: str, health: bool) -> Graph:
    recording, steering = Recording(numbers, precision), Steering()
    trace, images = recording.trace, zip(("cube", "guide"), _images(design, recording), strict=True)
    cube, guide = (
        np.where(x == recording.number(f"nodata.{name}", ALL), GAP, x) for name, x in images
    )
    if health:
        shift = trace.input("shift", 1, 2).reshape(1, 2, 1, 1)
        scale = trace.input("exposure", 1, 1).reshape(1, 1, 1, 1)
        back = trace.constant(-1 / np.array(design.tiling.ratios, float).reshape(2, 1, 1))
        steering = Steering(shift * back, shift, scale)
    forward = Forward(design, recording)
    inputs = forward.prepare(cube, guide, (True, True), steering)
    components, (rest,), hidden = forward(inputs, steering)
    sharp = np.concatenate(components)
    bands = forward.bands.rendered(
        forward.bands.every, rest, sharp * scale if health else sharp, hidden
    )
    outputs: dict[str, Any] = {
        names.SHARP: np.where(bands < HUGE, bands, np.nan),
        names.ERROR: rest.errors.reshape(1, len(bands)),
    }
    if health:
        outputs |= measured(design, recording, inputs, guide, shift)
    return trace.graph(outputs, _ABOUT)
