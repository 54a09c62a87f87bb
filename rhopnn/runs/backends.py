"""Wires each back end of the network to the graph, the engine builder and torch."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from rhopnn_runtime.cuda.gpu import gpu_count, require_driver
from rhopnn_runtime.cuda.hardware import ask_driver, has_nvidia_gpu
from rhopnn_runtime.engines.choosing import Candidate, checked, first_working, gpu_index, matching
from rhopnn_runtime.engines.onnxruntime import cuda_runtime
from rhopnn_runtime.errors import UnavailableError, require, warn
from rhopnn_runtime.system import system_text
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.fft import FftBackend
from rhopnn_scenes.backends.gpu import tile_sizes
from rhopnn_scenes.backends.onnxruntime import OnnxCpuBackend, OnnxCudaBackend, ResidentOnnxBackend
from rhopnn_scenes.backends.tensorrt import TensorRtBackend

Maker = Callable[[int, str, int | None], Backend]  # from GPU index, precision and tile size


def tensorrt_backend(
    index: int, precision: str, tile_size: int | None, insist: bool = False
) -> Backend:
    gpu_count()  # without a driver, spares the slow import of onnx
    from rhopnn_export.engine import cached_plan

    return TensorRtBackend(partial(cached_plan, insist=insist), index, precision, tile_size)


def _onnx_cuda(index: int, precision: str, tile_size: int | None) -> Backend:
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

    return OnnxCpuBackend(build_graph, tile_size)


def _torch(device: str) -> Maker:
    def make(index: int, precision: str, tile_size: int | None) -> Backend:
        require("torch", "train")
        from rhopnn_train.network.backend import TorchBackend

        return TorchBackend(device.format(index), precision, tile_size)

    return make


_MAKERS: dict[tuple[str, ...], Maker] = {
    ("tensorrt", "cuda"): tensorrt_backend,
    ("onnxruntime", "cuda"): _onnx_cuda,
    ("torch", "cuda"): _torch("cuda:{}"),
    ("fft", "cpu"): lambda index, precision, tile_size: FftBackend(tile_size),
    ("onnxruntime", "cpu"): _onnx_cpu,
    ("torch", "cpu"): _torch("cpu"),
}


def start(
    candidate: Candidate,
    device: str,
    precision: str,
    tile_size: int | None = None,
    make: Maker | None = None,
) -> tuple[Backend, float]:
    """A back end that has passed its self-check, and its error there."""
    given = gpu_index(device), candidate.precision(precision), tile_size
    return checked(candidate, partial(make or _MAKERS[candidate[:2]], *given))


def open_backend(
    name: str,
    device: str,
    precision: str,
    tuning: bool = False,
    tile_size: int | None = None,
    engine: Path | None = None,
    largest_tile: int | None = None,
) -> Backend:
    """`engine` is a plan for TensorRT. `largest_tile` limits the tile that a GPU would choose."""
    candidates = matching(name, device, precision)
    if engine:
        given = Candidate("tensorrt", "cuda", (precision,))
        return start(given, device, precision, tile_size, partial(TensorRtBackend, engine))[0]
    # Importing torch takes seconds, so it is the last resort, unless it is about to tune on a GPU.
    if name == "auto" and not (tuning and has_nvidia_gpu()):
        candidates.sort(key=lambda candidate: candidate.name == "torch")
    if tuning and precision == "auto" and _cpu_has_amx():
        candidates.sort(
            key=lambda candidate: candidate.device == "cpu" and candidate.name != "torch"
        )

    def make(candidate: Candidate) -> Backend:
        size = tile_size or _smaller_tile(candidate, device, largest_tile)
        return _MAKERS[candidate[:2]](gpu_index(device), candidate.precision(precision), size)

    return first_working(candidates, make, name, device, precision)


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
