"""Makes a stream file of a bundle."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from rhopnn_export import numbers
from rhopnn_export.kernels import Grids
from rhopnn_export.watching import watching_numbers
from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.files.stream_file import Sensor, StreamFile
from rhopnn_runtime.method.operations import Numbers
from rhopnn_runtime.method.tiling import Design, Tiling, rounded_up
from rhopnn_runtime.options import whole_number
from rhopnn_runtime.streaming.memory import resized
from rhopnn_runtime.streaming.soundness import check_sound, sound_numbers
from rhopnn_runtime.text import ranges
from rhopnn_runtime.version import VERSION
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.fitted import Fitted

MARGIN = 12  # HS pixels; with this many, a seam is far below the method's own error
NETWORKS = 3  # the first components hold nearly all that the network gains
_LINES, _SLACK, _NEAR = 16, 2, 4  # HS pixels
_LARGEST_DENOMINATOR, _ANY_WIDTH = 4, 12  # a width of 12 suits every such ratio


def grids_of(bundle: Bundle, fitted: Fitted) -> Grids:
    layout, name = fitted.layout, bundle.path or "the bundle"
    if abs(np.mean(layout.ratios) / bundle.ratio - 1) > 0.1:
        raise InputError(
            f"{name} was tuned on a cube whose pixels repeat, since it was put on a finer grid, "
            "and only `apply` can undo that; tune a bundle on the sensor's own pixels"
        )
    ratios = tuple(Fraction(r).limit_denominator(_LARGEST_DENOMINATOR) for r in layout.ratios)
    if not (layout.is_aligned and np.allclose([*map(float, ratios)], layout.ratios, 1e-4)):
        warn(
            f"{name} was tuned on two grids that do not nest, but a graph cannot resample; give it "
            f"a guide on the cube's grid, {ratios[0]} times as fine"
        )
        offsets = tuple(float(ratio - 1) / 2 for ratio in ratios)
    else:
        offsets = tuple(np.add(layout.phases, bundle.shift).tolist())
    spread, sizes = abs(fitted.tensors["bands.offset"]).max(axis=0), np.array(ratios, float)
    farthest = ((abs(offsets - (sizes - 1) / 2) + spread) / sizes).max()
    return Grids(ratios, offsets, bundle.mtf_gain, max(rounded_up(farthest, _SLACK), _SLACK))


def stream_file(
    bundle: Bundle,
    positions: Sequence[int],
    lines: int | None = None,
    mixes: np.ndarray | None = None,
    networks: int | None = None,
    precision: str = "auto",
    is_strict: bool = False,
) -> StreamFile:
    """For lines of some width, and without graphs. `positions` chooses among the bundle's bands."""
    name, is_paper = bundle.path or "the bundle", bundle.settings.preset == "paper"
    fitted, networks = numbers.fitted_of(bundle), whole_number("networks", networks, 0)
    if is_paper and networks == 0:
        raise InputError(f"{name} is of the paper preset, which needs its network; drop networks")
    if mixes is not None:
        positions = _mixed_positions(bundle, mixes)
    indexes = [bundle.bands[position].band - 1 for position in positions]
    with sound_numbers(name):
        grids, late = grids_of(bundle, fitted), {}
        if bundle.components:
            tensors = numbers.for_components(fitted, positions)
            count = min(NETWORKS if networks is None else networks, len(tensors["images.live"]))
            ranks = [min(rank, len(bundle.components) - 1) for rank in range(count)]
            passes = [
                (tensors if mixes is None else numbers.as_mixes(tensors, mixes, indexes), ranks)
            ]
            indexes = indexes if mixes is None else []
        else:
            count = int(networks != 0)
            late = {} if mixes is None else {"output.mixes": mixes[:, indexes]}
            passes = [(numbers.for_one_band(fitted, n, is_paper), [n] * count) for n in positions]
        layout, bound = fitted.layout, None if is_paper else bundle.settings.gamma
        laid_out = [
            numbers.for_the_forward_pass(tensors, layout, grids, bound, is_strict)
            | _networks(bundle, ranks, "is_silent" in tensors)
            for tensors, ranks in passes
        ]
        watching = watching_numbers(bundle, fitted, grids) | late
    step, beyond = math.lcm(*(ratio.denominator for ratio in grids.ratios)), grids.slack - _SLACK
    tile = (
        rounded_up(whole_number("lines", lines, 1) or _LINES, grids.ratios[0].denominator),
        _ANY_WIDTH,
    )
    tiling = Tiling(grids.ratios, tile, (rounded_up(MARGIN + beyond, step), 0), _NEAR + beyond)
    taken = (bundle.source_bands, tuple(indexes)) if bundle.components else (1, (0,))
    sensor = Sensor(
        _ANY_WIDTH,
        bundle.source_bands,
        tuple(index + 1 for index in indexes),
        tuple(bundle.bands[position].wavelength for position in positions if indexes),
        not bundle.components,
        grids.offsets,
        layout.nodata,
        layout.guide_nodata,
        "float32" if is_paper and precision == "auto" else precision,  # as in `apply`
        f"rhopnn {VERSION}",
    )
    design = Design(tiling, taken[0], fitted.guide_bands, taken[1], count, is_paper)
    file = StreamFile(design, sensor, [*map(_as_floats, laid_out)], _as_floats(watching))
    check_sound(file, name)
    return file


def _mixed_positions(bundle: Bundle, mixes: np.ndarray) -> list[int]:
    held, name = [record.band for record in bundle.bands], bundle.path or "the bundle"
    if mixes.shape[1] != bundle.source_bands:
        raise InputError(
            f"mixes has {mixes.shape[1]} columns, but the cube of {name} has {bundle.source_bands} "
            "bands; give a row for each sum, and a column for each band"
        )
    used = (np.flatnonzero(mixes.any(axis=0)) + 1).tolist()
    if lacking := [number for number in used if number not in held]:
        raise InputError(
            f"mixes uses band(s) {ranges(lacking)}, but {name} holds only {ranges(held)}"
        )
    return [*map(held.index, used)]


def _networks(bundle: Bundle, positions: Iterable[int], is_silent: bool) -> numbers.Tensors:
    return {
        f"network{rank}.{name}": value * 0 if is_silent else value
        for rank, position in enumerate(positions, 1)
        for name, value in bundle.image_weights(position).items()
    }


def _as_floats(given: Numbers) -> Numbers:
    return {name: np.ascontiguousarray(value, np.float32) for name, value in given.items()}


def for_columns(file: StreamFile, columns: int) -> StreamFile:
    tiling = file.design.tiling
    if columns % (across := tiling.ratios[1]).denominator:
        raise InputError(
            f"at a ratio of {float(across):g}, columns must be a multiple of {across.denominator}"
        )
    return replace(
        file,
        design=resized(file.design, tiling.tile[0], columns),
        sensor=replace(file.sensor, columns=columns),
    )


def with_graphs(file: StreamFile, design: Design) -> StreamFile:
    """For engines, which `design` may cut into panels. A CPU's needs float32."""
    from rhopnn_export.tracing.graphs import stream_graph  # onnx is slow to import

    return replace(
        file,
        design=design,
        graphs={x: stream_graph(design, file.passes[0], x) for x in ("float32", "float16")},
    )
