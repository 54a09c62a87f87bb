"""Chooses a back end, and wires the runtime to the graph, the engine builder and torch."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.cuda.gpu import gpu_count, require_driver
from rhopnn_runtime.cuda.hardware import ask_driver, has_nvidia_gpu
from rhopnn_runtime.errors import MissingError, RhopnnError, UnavailableError, require, warn
from rhopnn_runtime.system import system_text
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.gpu import tile_sizes
from rhopnn_scenes.backends.tensorrt import TensorRtBackend

log = logging.getLogger("rhopnn")


class Candidate(NamedTuple):
    name: str
    device: str  # "cpu" or "cuda"
    precisions: tuple[str, ...]  # the one that `auto` takes comes first
    make: Callable[[int, str, int | None], Backend]  # from GPU index, precision and tile size


def tensorrt_backend(
    index: int, precision: str, tile_size: int | None, insist: bool = False
) -> Backend:
    gpu_count()  # without a driver, spares the slow import of onnx
    from rhopnn_export.engine import cached_plan

    return TensorRtBackend(partial(cached_plan, insist=insist), index, precision, tile_size)


def _onnx_cuda(index: int, precision: str, tile_size: int | None) -> Backend:
    from rhopnn_scenes.backends.onnxruntime import OnnxCudaBackend, cuda_runtime
    from rhopnn_scenes.backends.onnxruntime_resident import ResidentOnnxBackend

    require_driver()  # spares the import of ONNX Runtime
    cuda_runtime()
    from rhopnn_export.graph import build_graph

    try:
        return ResidentOnnxBackend(build_graph, index, precision, tile_size)
    except UnavailableError as error:
        session = OnnxCudaBackend(build_graph, index, precision, tile_size)
        warn(f"only the network runs on the GPU, which is much slower: {error}")
        return session


def _onnx_cpu(index: int, precision: str, tile_size: int | None) -> Backend:
    from rhopnn_export.graph import build_graph
    from rhopnn_scenes.backends.onnxruntime import OnnxCpuBackend

    return OnnxCpuBackend(build_graph, tile_size)


def _fft(index: int, precision: str, tile_size: int | None) -> Backend:
    from rhopnn_scenes.backends.fft import FftBackend

    return FftBackend(tile_size)


def _torch(device: str) -> Callable[[int, str, int | None], Backend]:
    def make(index: int, precision: str, tile_size: int | None) -> Backend:
        require("torch", "train")
        from rhopnn_train.network.backend import TorchBackend

        return TorchBackend(device.format(index), precision, tile_size)

    return make


CANDIDATES = (  # in the order that `auto` tries them
    Candidate("tensorrt", "cuda", ("float16", "float32"), tensorrt_backend),
    Candidate("onnxruntime", "cuda", ("float16", "float32"), _onnx_cuda),
    Candidate("torch", "cuda", ("auto", "float32", "float16", "bfloat16"), _torch("cuda:{}")),
    Candidate("fft", "cpu", ("float32",), _fft),
    Candidate("onnxruntime", "cpu", ("float32",), _onnx_cpu),
    Candidate("torch", "cpu", ("auto", "float32", "bfloat16"), _torch("cpu")),
)


class SelfCheckError(UnavailableError):
    """A back end starts, but computes wrongly."""


def gpu_index(device: str) -> int:
    return int(device.partition(":")[2] or 0)


def start(
    candidate: Candidate, device: str, precision: str, tile_size: int | None = None
) -> tuple[Backend, float]:
    """A back end that has passed its self-check, and its error there."""
    chosen = candidate.precisions[0] if precision == "auto" else precision
    try:
        with ExitStack() as cleanup:
            backend = cleanup.enter_context(candidate.make(gpu_index(device), chosen, tile_size))
            try:
                error = backend.self_check()
            except RhopnnError as failure:
                raise SelfCheckError(str(failure)) from failure
            cleanup.pop_all()
    except Exception as failure:  # an old driver or a busy GPU can raise anything
        if candidate.device == "cpu" or isinstance(failure, UnavailableError):
            raise
        raise UnavailableError(explain(failure)) from failure
    return backend, error


def matching(name: str, device: str, precision: str) -> list[Candidate]:
    found = [
        candidate
        for candidate in CANDIDATES
        if name in ("auto", candidate.name)
        and (device == "auto" or device.startswith(candidate.device))
        and precision in ("auto", *candidate.precisions)
    ]
    if not found:
        raise UnavailableError(
            f"no back end fits --backend {name} --device {device} --precision {precision}; "
            "`rhopnn doctor` lists the choices"
        )
    return found


def open_backend(
    name: str,
    device: str,
    precision: str,
    tuning: bool = False,
    tile_size: int | None = None,
    engine: Path | None = None,
    largest_tile: int | None = None,
) -> Backend:
    """The first candidate that works. One that is named never falls back to another.

    If that passes over a broken GPU back end, or leaves an NVIDIA GPU unused, a warning says why.
    `engine` is a plan for TensorRT. `largest_tile` limits the tile that a GPU would choose.
    """
    candidates = matching(name, device, precision)
    if engine:
        given = Candidate("tensorrt", "cuda", (precision,), partial(TensorRtBackend, engine))
        return start(given, device, precision, tile_size)[0]
    # Importing torch takes seconds, so it is the last resort, unless it is about to tune on a GPU.
    if name == "auto" and not (tuning and has_nvidia_gpu()):
        candidates.sort(key=lambda candidate: candidate.name == "torch")
    if tuning and precision == "auto" and _cpu_has_amx():
        candidates.sort(
            key=lambda candidate: candidate.device == "cpu" and candidate.name != "torch"
        )
    reasons = []
    for candidate in candidates:
        try:
            size = tile_size or _smaller_tile(candidate, device, largest_tile)
            backend = start(candidate, device, precision, size)[0]
        except UnavailableError as error:
            if isinstance(error, SelfCheckError):
                if name != "auto":
                    raise
                warn(f"{error}; trying the next back end")
            log.info("%s on %s is unavailable: %s", candidate.name, candidate.device, error)
            reasons.append(error)
        else:
            if backend.device == "cpu" and candidates[0].device == "cuda" and has_nvidia_gpu():
                warn(f"an NVIDIA GPU is present, but is not used: {reasons[0]}")
            elif backend.device != "cpu":
                for passed, reason in zip(candidates, reasons, strict=False):
                    if not isinstance(reason, MissingError | SelfCheckError):
                        warn(f"{passed.name} failed, so {backend.name} is used instead: {reason}")
            return backend
    if name != "auto":
        raise UnavailableError(f"--backend {name} is unavailable: {reasons[-1]}")
    wants_a_gpu = has_nvidia_gpu() or all(one.device == "cuda" for one in candidates)
    tried = zip(candidates, reasons, strict=True)
    detail = "; ".join(f"{c.name}: {why}" for c, why in tried if wants_a_gpu or c.device == "cpu")
    raise UnavailableError(
        f"no back end works with --device {device} --precision {precision} ({detail})"
    )


def _smaller_tile(candidate: Candidate, device: str, largest: int | None) -> int | None:
    """None, unless the GPU's usual tile is larger. Only a fixed tile is ever padded."""
    if not largest or candidate.device == "cpu" or candidate.name == "torch":
        return None
    gpus = ask_driver()["gpus"][gpu_index(device) :]
    usual = tile_sizes(gpus[0]["memory_mb"] * 10**6, gpus[0]["integrated"])[0] if gpus else 0
    return largest if largest < usual else None


def _cpu_has_amx() -> bool:
    if "amx_tile" not in (system_text("proc/cpuinfo") or ""):  # spares waiting for torch
        return False
    require("torch", "train")
    from rhopnn_train.devices import has_amx

    return has_amx()
