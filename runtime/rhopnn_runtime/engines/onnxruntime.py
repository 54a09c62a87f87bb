"""ONNX Runtime, on the CPU or on CUDA."""

import ctypes
import os
import re
import subprocess
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from functools import cache
from tempfile import TemporaryFile
from types import ModuleType
from typing import Any

import numpy as np

from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.hardware import gpu_extra, is_jetson
from rhopnn_runtime.errors import MissingError, UnavailableError, install_command, require
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.system import has_offline_cores
from rhopnn_runtime.text import one_line

Places = Mapping[str, tuple[int, tuple[int, ...]]]  # by name: an address on a GPU, and a shape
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


def load_runtime(extra: str) -> ModuleType:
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
    ort = load_runtime("cpu")
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    session = ort.InferenceSession(graph, options, ["CPUExecutionProvider"], **_NO_FALLBACK)
    _sessions.add(session)
    return session


def _abandon_sessions() -> None:
    """A forked process has none of their threads, and would wait for them as it ends."""
    for session in _sessions:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(session))


_sessions = weakref.WeakSet[Any]()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_abandon_sessions)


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


def cuda_runtime() -> ModuleType:
    ort = load_runtime(gpu_extra())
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
    """One session that takes the weights as inputs, which stay on the device between runs."""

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

    def execute(self, inputs: Places, outputs: Places) -> None:
        """Queues a run between float32 buffers on the device."""
        for bind, places in (
            (self.binding.bind_input, inputs),
            (self.binding.bind_output, outputs),
        ):
            for name, (address, shape) in places.items():
                bind(name, "cuda", self._index, np.float32, list(shape), address)
        self.run()

    def run(self) -> None:
        self._session.run_with_iobinding(self.binding, self._run_options)


class OnnxEngine:
    """A `CudaSession` on pycuda's stream. It has the methods of `TensorRtEngine`."""

    def __init__(self, gpu: Gpu, graph: bytes) -> None:
        self._gpu, self._session = gpu, CudaSession(graph, gpu.index, gpu.stream.handle)

    def load(self, weights: Weights) -> None:
        self._gpu.synchronize()  # queued tiles may still be reading the weights that this frees
        self._session.load(weights)

    def execute(self, inputs: Places, outputs: Places) -> None:
        self._session.execute(inputs, outputs)

    def close(self) -> None:
        self._gpu.settle()
        vars(self).pop("_session", None)  # before the stream that it borrows
