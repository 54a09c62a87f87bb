"""ONNX Runtime, on the CPU or on CUDA."""

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from tempfile import TemporaryFile
from types import ModuleType
from typing import Any

import numpy as np

from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.cuda.hardware import gpu_extra, is_jetson
from rhopnn_runtime.errors import MissingError, UnavailableError, install_command, require
from rhopnn_runtime.method.network import INPUT_NAME, OUTPUT_NAME, Weights, check_weights
from rhopnn_runtime.system import has_offline_cores
from rhopnn_runtime.text import one_line
from rhopnn_scenes.backends.base import Backend, Stages

# rhopnn_export.graph.build_graph, which the runtime does not import.
GraphBuilder = Callable[..., bytes]
CUDA_PROVIDER = "CUDAExecutionProvider"
# Its fallback would print "EP Error" to stdout, and then carry on with the CPU.
_NO_FALLBACK = {"enable_fallback": 0}


@cache
def _fatal_import() -> str | None:
    """ONNX Runtime aborts on import if some cores are offline, so another process tries first."""
    program = "import sys; sys.path[:] = sys.argv[1:]; import onnxruntime"
    try:
        done = subprocess.run(
            [sys.executable, "-c", program, *sys.path],
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )
    except OSError:  # an embedded Python has no interpreter to start
        return None
    if done.returncode in (0, 1):  # an exception is met again, and explained
        return None
    last_words = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
    return one_line("".join(last_words)) or f"exit code {done.returncode}"


def _load_runtime(extra: str) -> ModuleType:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # it is read on import
    if "onnxruntime" not in sys.modules and (cause := _fatal_import()):
        hint = (
            "; some cores are offline, so choose a power mode that has them all"
            if has_offline_cores()
            else ""
        )
        raise UnavailableError(f"importing ONNX Runtime would kill the process ({cause}){hint}")
    ort = require("onnxruntime", extra)
    ort.disable_telemetry_events()
    return ort


def cpu_session(graph: bytes, threads: int) -> Any:
    ort = _load_runtime("cpu")
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    return ort.InferenceSession(graph, options, ["CPUExecutionProvider"], **_NO_FALLBACK)


def in_precision(weights: Weights, precision: str) -> Weights:
    check_weights(weights)
    return {name: np.ascontiguousarray(value, precision) for name, value in weights.items()}


@contextmanager
def _logged() -> Iterator[list[str]]:
    """Catches what native code writes to stderr, which is where ONNX Runtime gives its reasons."""
    lines: list[str] = []
    with TemporaryFile() as file:
        saved = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield lines
        finally:
            os.dup2(saved, 2)
            os.close(saved)
            file.seek(0)
            text = re.sub(r"\x1b\[[\d;]*m", "", file.read().decode(errors="replace"))
            lines += [one_line(line) for line in text.splitlines() if "onnxruntime" in line]


class OnnxCpuBackend(Backend):
    """A new session for each band, with the weights in the graph's own bytes.

    That takes milliseconds and keeps the blocked memory layout, which weights given as inputs lose.
    `SessionOptions.add_initializer` is no way out: the optimiser silently keeps the old weights.
    """

    name = "onnxruntime"
    parallel = True

    def __init__(self, build_graph: GraphBuilder, tile_size: int | None = None) -> None:
        super().__init__()
        _load_runtime("cpu")
        self._build_graph, self.tile_size = build_graph, tile_size or 240

    def load(self, weights: Weights) -> None:
        self._session = cpu_session(self._build_graph(weights), 1)  # tiles run in parallel instead

    def infer(self, band: np.ndarray, guide: np.ndarray) -> np.ndarray:
        inputs = np.stack([band, guide], dtype=np.float32)[None]
        return self._session.run([OUTPUT_NAME], {INPUT_NAME: inputs})[0][0, 0]


def cuda_runtime() -> ModuleType:
    ort = _load_runtime(gpu_extra())
    if CUDA_PROVIDER not in ort.get_available_providers() and is_jetson():
        raise MissingError("pip has no ONNX Runtime with CUDA for a Jetson; use TensorRT")
    if CUDA_PROVIDER not in ort.get_available_providers():
        raise MissingError(
            "this ONNX Runtime has no CUDA provider; uninstall onnxruntime, then: "
            + install_command("gpu")
        )
    if hasattr(ort, "preload_dlls"):  # finds the CUDA libraries that pip installed
        with redirect_stdout(sys.stderr):
            ort.preload_dlls()
    return ort


class CudaSession:
    """One session that takes the weights as inputs, which stay on the device for a whole band."""

    def __init__(self, graph: bytes, index: int, stream: int | None = None) -> None:
        self._ort, self._index = cuda_runtime(), index
        options, self._run_options = self._ort.SessionOptions(), self._ort.RunOptions()
        options.add_session_config_entry("session.disable_cpu_ep_fallback", "1")
        provider: dict[str, Any] = {
            "device_id": index,
            "use_tf32": 0,
            "cudnn_conv_algo_search": "HEURISTIC",  # a timed search would vary from run to run
        }
        if stream is not None:
            provider["user_compute_stream"] = str(stream)
            # The caller's own work follows on that stream, so nothing needs to wait for a tile.
            self._run_options.add_run_config_entry("disable_synchronize_execution_providers", "1")
        failure = None
        with _logged() as reasons:
            try:
                self._session = self._ort.InferenceSession(
                    graph, options, [(CUDA_PROVIDER, provider)], **_NO_FALLBACK
                )
            except Exception as error:  # its error types share no base
                failure = error
        if failure or self._session.get_providers()[0] != CUDA_PROVIDER:
            cause = f": {explain(failure)}" if failure else ", and would fall back to the CPU"
            logged = f" (it logged: {reasons[0]})" if reasons else ""
            raise UnavailableError(f"ONNX Runtime cannot use CUDA{cause}{logged}") from failure
        self.binding = self._session.io_binding()
        self._weights: dict[str, Any] = {}

    def load(self, weights: Weights) -> None:
        for name, array in weights.items():
            self._weights[name] = self._ort.OrtValue.ortvalue_from_numpy(array, "cuda", self._index)
            self.binding.bind_ortvalue_input(name, self._weights[name])

    def run(self) -> None:
        self._session.run_with_iobinding(self.binding, self._run_options)


class OnnxCudaBackend(Backend):
    """For machines without pycuda or nvcc: the network on the GPU, and the rest on the host."""

    name = "onnxruntime"

    def __init__(
        self, build_graph: GraphBuilder, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        super().__init__()
        self.device, self.precision, self.tile_size = f"cuda:{index}", precision, tile_size or 1024
        graph = build_graph(precision=precision, weights_as_inputs=True)
        self._session = CudaSession(graph, index)

    def load(self, weights: Weights) -> None:
        self._session.load(in_precision(weights, self.precision))

    def infer(self, band: np.ndarray, guide: np.ndarray) -> np.ndarray:
        binding, inputs = self._session.binding, np.stack([band, guide], dtype=np.float32)[None]
        binding.bind_cpu_input(INPUT_NAME, inputs)
        binding.bind_output(OUTPUT_NAME)  # anew, since edge tiles are smaller
        self._session.run()
        return binding.copy_outputs_to_cpu()[0][0, 0]

    def stages(self, band: np.ndarray, guide: np.ndarray) -> Stages:
        session, inputs = self._session, np.stack([band, guide], dtype=np.float32)[None]

        def upload() -> None:
            session.binding.bind_cpu_input(INPUT_NAME, inputs)
            session.binding.bind_output(OUTPUT_NAME, "cuda", int(self.device.partition(":")[2]))

        return Stages(upload, session.run, session.binding.copy_outputs_to_cpu)
