"""`export stream`, `export pipeline`, `export onnx` and `export engine`."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import save

from rhopnn.runs.backends import start, tensorrt_backend
from rhopnn.runs.choices import PathLike, tile_side
from rhopnn.runs.products import matrix_of, positions_of
from rhopnn.runs.request import as_bundle
from rhopnn_export.graph import build_graph
from rhopnn_export.pipeline import Pipeline
from rhopnn_export.reference import write_reference
from rhopnn_export.stream import for_columns, stream_file, with_graphs
from rhopnn_runtime.engines.choosing import matching
from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.files.atomic import check_outputs, write_atomically
from rhopnn_runtime.files.cache import cache_folder
from rhopnn_runtime.options import choice, device_name, size_in_bytes, whole_number
from rhopnn_runtime.streaming.memory import Budget, within
from rhopnn_runtime.text import ranges
from rhopnn_scenes.backends.tensorrt import TensorRtBackend
from rhopnn_scenes.bundles.bundle import Bundle

_PROCESS_BYTES = 100e6  # that Python, NumPy and the runtime take before the first line


def export_stream(
    bundle: Bundle | PathLike,
    output: PathLike,
    *,
    columns: int,
    lines: int | None = None,
    bands: str | Sequence[int] | None = None,
    mixes: Any = None,
    networks: int | None = None,
    precision: str | None = None,
    max_memory: str | int | None = None,
    strict_bound: bool = False,
    overwrite: bool = False,
) -> Path:
    """Writes a stream file: all that `rhopnn_runtime.Session` needs to sharpen a sensor's lines.

    Args:
        bundle: A Bundle, or the path of one.
        output: The file to write, such as sensor.stream.
        columns: The HS pixels in one line.
        lines: The HS lines in one tile. More are faster, but take more memory and come out later.
            Default: 16.
        bands: The bands to give, counted from 1, as in "1-40,55" or [1, 3]. Default: all.
        mixes: Weighted sums to give in place of bands: a matrix, or the path of one, with a row for
            each sum and a column for each band of the cube. Default: none.
        networks: How many of the components go through the network. 0 is the fastest. Default: 3.
        precision: That of the networks on a GPU: "float16" or "float32". Default: float16, or
            float32 for the paper preset.
        max_memory: What the stream may take on an engine, as in "3G". If need be, the engine is
            made for a part of the swath. Default: no limit.
        strict_bound: Whether even a band of noise is held to the spectral bound. Default: False.
        overwrite: Whether to replace an existing file. Default: False.

    Returns:
        The path of the file.

    Raises:
        InputError: The file exists already, an option is out of range, or the bundle is too old.

    Example:
        rhopnn.export_stream("scene.safetensors", "sensor.stream", columns=1000)
    """
    opened, path, matrix = as_bundle(bundle), Path(output), matrix_of(mixes, bands)
    precision = choice("precision", precision, ("auto", "float16", "float32"))
    inputs = [Path(x) for x in (opened.path, mixes) if isinstance(x, str | Path)]
    check_outputs([path], inputs, overwrite)
    file = stream_file(
        opened, positions_of(opened, bands), lines, matrix, networks, precision, strict_bound
    )
    file = for_columns(file, whole_number("columns", columns or 0, 1) or 0)
    room = math.inf if max_memory is None else size_in_bytes(max_memory) - _PROCESS_BYTES
    design = within(file, Budget(room, 2 if matrix is None else 4, 1), on_engine=True)
    write_atomically(path, with_graphs(file, design).as_bytes())
    return path


def export_pipeline(
    bundle: Bundle | PathLike,
    output: PathLike,
    *,
    tile: Sequence[int] | None = None,
    margin: int | None = None,
    bands: str | Sequence[int] | None = None,
    precision: str | None = None,
    networks: int | None = None,
    weights: PathLike | None = None,
    health: bool = False,
    reference: PathLike | None = None,
    strict_bound: bool = False,
    overwrite: bool = False,
) -> Path:
    """Writes the whole method as one ONNX graph, from a tile and its guide to the sharp tile.

    Args:
        bundle: A Bundle, or the path of one.
        output: The .onnx file to write.
        tile: The rows and columns of one tile, in HS pixels. Default: 60 by 60.
        margin: The HS pixels that the inputs have around the tile, or 0 if the tile is the whole
            image. Default: enough to leave no seam, which is 12 unless the cube is far shifted.
        bands: The bands to give, counted from 1, as in "1-40,55" or [1, 3]. Default: all.
        precision: That of the networks: "float32" (default) or "float16".
        networks: How many of the components go through the network. 0 is the fastest. Default: 3.
        weights: A safetensors file that also gets the graph's weights by name, for a refit. For a
            bundle that was tuned band by band, it has a set for each band. Default: none.
        health: Whether the graph also takes a shift and an exposure, and measures both and the
            guide's fit. Default: False.
        reference: A folder that gets a made-up input with its right output, as raw float32 files,
            for checking a port. It needs ONNX Runtime. Default: none.
        strict_bound: Whether even a band of noise is held to the spectral bound. Default: False.
        overwrite: Whether to replace existing files. Default: False.

    Returns:
        The path of the graph.

    Raises:
        InputError: A file exists already, a size is out of range, or the bundle is too old.

    Example:
        rhopnn.export_pipeline("scene.safetensors", "pipeline.onnx", tile=(32, 32))
    """
    opened = as_bundle(bundle)
    paths = [Path(path) for path in (output, weights) if path is not None]
    precision, tile = choice("precision", precision, ("float32", "float16")), tile or (60, 60)
    if np.shape(tile) != (2,) or np.array([*tile, margin or 0]).dtype.kind not in "iu":
        raise InputError("the tile must be two whole numbers, and the margin one")
    check_outputs(paths, [opened.path] if opened.path else [], overwrite)
    file = stream_file(
        opened, positions_of(opened, bands), networks=networks, is_strict=strict_bound
    )
    margin = None if margin is None else int(margin)
    pipeline = Pipeline(file, [*map(int, tile)], margin, precision, health)
    numbers = file.sensor.bands
    model = pipeline.model(opened.mtf_gain)
    if reference is not None:
        write_reference(file, pipeline.graph, model, Path(reference), overwrite)
    if weights is not None:
        passes = [*map(pipeline.weights, range(len(file.passes)))]
        stacks = {name: np.stack([one[name] for one in passes]) for name in passes[0]}
        write_atomically(Path(weights), save(stacks, {"bands": ranges(numbers)}))
    elif len(file.passes) > 1:
        warn(
            f"{opened.path or 'the bundle'} was tuned band by band, so the graph takes one band "
            f"and holds the weights of band {numbers[0]}; --weights writes those of all bands, to "
            "inject in turn"
        )
    write_atomically(paths[0], model)
    return paths[0]


def export_onnx(
    output: PathLike,
    *,
    bundle: Bundle | PathLike | None = None,
    band: int | None = None,
    precision: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Writes the network as an ONNX graph, for other runtimes.

    Args:
        output: The .onnx file to write.
        bundle: A Bundle, or its path, to take the weights from. Default: none, which gives
            placeholder weights for a runtime to replace.
        band: The band whose weights to take, counted from 1. It goes with `bundle`. Default: none.
        precision: "float32" (default) or "float16".
        overwrite: Whether to replace existing files. Default: False.

    Returns:
        The path of the graph.

    Raises:
        InputError: The file exists already, or the bundle lacks that band.

    Example:
        rhopnn.export_onnx("band2.onnx", bundle="scene.safetensors", band=2)
    """
    path, weights, inputs = Path(output), None, []
    precision = choice("precision", precision, ("float32", "float16"))
    if (bundle is None) != (band is None):
        raise InputError("--bundle and --band go together: give both, or neither for placeholders")
    if bundle is not None:
        opened = as_bundle(bundle)
        numbers = [record.band for record in opened.bands]
        if band not in numbers:
            raise InputError(
                f"{opened.path or 'the bundle'} holds bands {ranges(numbers)}, not {band}; "
                "choose one of those"
            )
        weights, inputs = opened.weights(numbers.index(band)), [opened.path] if opened.path else []
    check_outputs([path], inputs, overwrite)
    write_atomically(path, build_graph(weights, precision))
    return path


def export_engine(
    output: PathLike | None = None,
    *,
    precision: str | None = None,
    device: str | None = None,
    tile_size: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Builds and checks the TensorRT engine for this GPU, and caches it for later runs.

    Args:
        output: A file that also gets a copy of the engine, for the `engine` option of a run.
            Default: none.
        precision: "float16" (default) or "float32".
        device: "cuda" or "cuda:N". Default: the first GPU.
        tile_size: The side of the network's tiles, in pixels. Default: that for this kind of GPU.
        overwrite: Whether to replace existing files. Default: False.

    Returns:
        The path `output`, or else the cache folder.

    Raises:
        InputError: There is no usable GPU or TensorRT, or the file exists already.

    Example:
        rhopnn.export_engine(precision="float16")
    """
    precision, device = choice("precision", precision, ("float16", "float32")), device_name(device)
    if output is not None:
        check_outputs([Path(output)], [], overwrite)
    (candidate,) = matching("tensorrt", device, precision)
    make = partial(tensorrt_backend, insist=True)
    with start(candidate, device, precision, tile_side(tile_size), make)[0] as backend:
        assert isinstance(backend, TensorRtBackend)
        plan = backend.plan
    if output is None:
        return cache_folder()
    write_atomically(Path(output), plan.data)
    return Path(output)
