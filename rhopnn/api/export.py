"""`export onnx` and `export engine`."""

from functools import partial
from pathlib import Path

from rhopnn.pipeline.backends import matching, start, tensorrt_backend
from rhopnn.pipeline.choices import PathLike, choice, device_name, tile_side
from rhopnn.pipeline.request import as_bundle
from rhopnn_export.graph import build_graph
from rhopnn_runtime.backends.tensorrt import TensorRtBackend
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.io.atomic import check_outputs, write_atomically
from rhopnn_runtime.io.cache import cache_folder
from rhopnn_runtime.network.bundle import Bundle
from rhopnn_runtime.text import ranges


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
    candidate = candidate._replace(make=partial(tensorrt_backend, insist=True))
    with start(candidate, device, precision, tile_side(tile_size))[0] as backend:
        assert isinstance(backend, TensorRtBackend)
        plan = backend.plan
    if output is None:
        return cache_folder()
    write_atomically(Path(output), plan.data)
    return Path(output)
