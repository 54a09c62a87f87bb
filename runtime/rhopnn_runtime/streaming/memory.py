"""Keeps a stream within a limit on memory, by cutting its swath into panels across track."""

import math
from dataclasses import replace
from typing import NamedTuple

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.image.windows import shape_of
from rhopnn_runtime.method.tiling import Design, rounded_up
from rhopnn_runtime.system import usable_threads

_LARGEST_TENSOR = 2**31 - 1  # TensorRT's limit
_BESIDES, _PER_THREAD = 30e6, 25e6  # bytes: the code and its tables, and a network's scratch memory
# How many float32 images are held at once for each channel: by the native code, and by an engine.
_PER_COMPONENT, _PER_BAND, _PER_GUIDE_BAND, _PER_NETWORK = (1.5, 5), (3.5, 12), (6, 8), (4, 130)


class Budget(NamedTuple):
    room: float  # the bytes that the stream may add to the process
    value_bytes: int  # of one value of the output
    outputs: int  # how many tiles of it exist at once


class Panel(NamedTuple):
    """In HS columns of the swath: those that are read, and those that get output."""

    given: slice
    kept: slice


def panels(design: Design, columns: int) -> list[Panel]:
    width, margin = design.tiling.tile[1], design.tiling.margins[0]
    if width >= columns:
        return [Panel(slice(0, columns), slice(0, columns))]
    starts = [*range(0, columns - width, width - 2 * margin), columns - width]
    edges = [0, *(start + width - margin for start in starts[:-1]), columns]
    return [
        Panel(slice(n, n + width), slice(*kept))
        for n, *kept in zip(starts, edges, edges[1:], strict=False)
    ]


def resized(design: Design, lines: int, columns: int) -> Design:
    return replace(design, tiling=replace(design.tiling, tile=(lines, columns)))


def needed(file: StreamFile, design: Design, budget: Budget, on_engine: bool) -> float:
    """An upper bound on the bytes of the host and the device together."""
    tiling, sensor, numbers = design.tiling, file.sensor, file.passes[0]
    area, (height, width) = float(math.prod(tiling.ratios)), shape_of(tiling.given)
    made = file.made * (1 if file.late_mixes is None else 2)
    output = tiling.tile[0] * area * made * budget.value_bytes * (budget.outputs + 2 * on_engine)
    # The windows, their copies without gaps, and the tracker's images.
    lines = 4 * height * (2 * sensor.cube_bands + 60 + area * (2 * design.guide_bands + 2))
    components = len(numbers["images.live"]) if on_engine else numbers["images.live"].sum()
    several = design.guide_bands > 1
    guide_sized = (
        components * (_PER_COMPONENT[on_engine] + 2 * several)
        + design.guide_bands * _PER_GUIDE_BAND[on_engine]
        + design.networks * _PER_NETWORK[on_engine]
        + (3 * len(numbers["steps.offsets"]) if on_engine else 3 * usable_threads())
    )
    panel = 4 * height * (area * guide_sized + design.cube_bands * _PER_BAND[on_engine])
    return (
        _BESIDES
        + _PER_THREAD * usable_threads()
        + sensor.columns * (output + lines)
        + width * panel
    )


def within(file: StreamFile, budget: Budget, on_engine: bool, may_shorten: bool = False) -> Design:
    """The design with the fewest panels that fits. If none does, and it `may_shorten` the tile,
    that gets fewer lines."""
    tiling, columns = file.design.tiling, file.sensor.columns
    (down, across) = (x.denominator for x in tiling.ratios)
    margin = tiling.margins[0]
    lines = tiling.tile[0]
    while True:
        for count in range(1, max(columns // (2 * margin), 1) + 1):
            width = min(rounded_up((columns - 2 * margin) / count + 2 * margin, across), columns)
            design = resized(file.design, lines, width)
            least = needed(file, design, budget, on_engine)
            if least <= budget.room and not (on_engine and is_too_large(design, 0)):
                return design
        if not may_shorten or lines <= down:
            raise InputError(
                f"the stream needs {(least - budget.room) / 1e6:.0f} MB more than max_memory "
                "leaves it; raise that, or take fewer lines, fewer bands, or copy=False"
            )
        lines = rounded_up(lines / 2, down)


def is_too_large(design: Design, bands: int) -> bool:
    """For TensorRT, with this many `bands` of the guide's size."""
    pixels = math.prod(shape_of(design.tiling.on_guide(design.tiling.given)))
    return max(bands, 48) * pixels > _LARGEST_TENSOR  # the network's widest layer
