"""Chooses a pipeline's bands and its runner, and wires that to the engine builder."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from rhopnn.runs.backends import gpu_index, matching
from rhopnn_export.engine import cached_pipeline
from rhopnn_export.pipeline.graph import Pipeline
from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.cuda.gpu import require_driver
from rhopnn_runtime.cuda.hardware import has_nvidia_gpu
from rhopnn_runtime.errors import InputError, RhopnnError, UnavailableError, warn
from rhopnn_runtime.streaming.gpu import OnnxCudaRunner, TensorRtRunner
from rhopnn_runtime.streaming.runner import OnnxCpuRunner, Runner
from rhopnn_runtime.text import ranges
from rhopnn_scenes.backends.onnxruntime import cuda_runtime
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.opening.selection import band_ranges

log = logging.getLogger("rhopnn")


def positions_of(bundle: Bundle, bands: str | Sequence[int] | None) -> list[int]:
    """Where the bands with these numbers lie in the bundle, in the cube's order."""
    held = [record.band for record in bundle.bands]
    wanted = held if bands is None else band_ranges(bands) if isinstance(bands, str) else bands
    if not len(wanted) or not set(wanted) <= set(held):
        raise InputError(
            f"{bundle.path or 'the bundle'} holds bands {ranges(held)}; choose --bands among those"
        )
    return [held.index(number) for number in sorted(set(wanted))]


def _tensorrt(pipeline: Pipeline, index: int) -> Runner:
    require_driver()
    return TensorRtRunner(pipeline, index, partial(cached_pipeline, pipeline.blank_graph()))


def _onnx_cuda(pipeline: Pipeline, index: int) -> Runner:
    require_driver()
    cuda_runtime()
    return OnnxCudaRunner(pipeline, index)


RUNNERS: dict[tuple[str, str], Callable[[Pipeline, int], Runner]] = {
    ("tensorrt", "cuda"): _tensorrt,
    ("onnxruntime", "cuda"): _onnx_cuda,
    ("onnxruntime", "cpu"): lambda pipeline, _: OnnxCpuRunner(pipeline),
}


def open_runner(
    pipeline: Callable[[str], Pipeline], name: str, device: str, precision: str
) -> Runner:
    """The first that works, with its weights loaded. `pipeline` takes a precision."""
    candidates = [c for c in matching(name, device, precision) if (c.name, c.device) in RUNNERS]
    if not candidates:
        raise InputError(
            "a stream runs on the back end tensorrt or onnxruntime; choose one of those"
        )
    reasons = []
    for candidate in candidates:
        graph = pipeline(candidate.precisions[0] if precision == "auto" else precision)
        try:
            runner = _checked(RUNNERS[candidate.name, candidate.device](graph, gpu_index(device)))
        except Exception as error:  # an old driver or a busy GPU can raise anything
            if candidate.device == "cpu" and not isinstance(error, RhopnnError):
                raise
            reasons.append(f"{candidate.name} on {candidate.device}: {explain(error)}")
            log.info("%s", reasons[-1])
        else:
            if reasons and has_nvidia_gpu():
                warn(
                    f"the stream runs on {runner.name} on {runner.device}, because of {reasons[0]}"
                )
            return runner
    raise UnavailableError(f"no back end can run the stream ({'; '.join(reasons)})")


def _checked(runner: Runner) -> Runner:
    try:
        with runner.current():
            if runner.device != "cpu":  # on the CPU, weights are never injected
                runner.self_check()
            runner.load(runner.graph.weights())
    except BaseException:
        runner.close()
        raise
    return runner
