"""ONNX Runtime, on the CPU or on CUDA."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from rhopnn_runtime.backends.base import Backend
from rhopnn_runtime.errors import UnavailableError, install_command, require
from rhopnn_runtime.network.architecture import INPUT_NAME, OUTPUT_NAME, Weights, check_weights

# rhopnn_export.graph.build_graph, which the runtime does not import.
GraphBuilder = Callable[..., bytes]
CUDA_PROVIDER = "CUDAExecutionProvider"


class OnnxCpuBackend(Backend):
    """A new session for each band, with the weights in the graph's own bytes.

    That takes milliseconds and keeps the blocked memory layout, which weights given as inputs lose.
    `SessionOptions.add_initializer` is no way out: the optimiser silently keeps the old weights.
    """

    name = "onnxruntime"
    parallel = True

    def __init__(self, build_graph: GraphBuilder, tile_size: int | None = None) -> None:
        super().__init__()
        self._ort, self._build_graph = require("onnxruntime", "cpu"), build_graph
        self.tile_size = tile_size or 240
        self._options = self._ort.SessionOptions()
        self._options.intra_op_num_threads = 1  # tiles run in parallel instead

    def load(self, weights: Weights) -> None:
        graph = self._build_graph(weights)
        self._session = self._ort.InferenceSession(graph, self._options, ["CPUExecutionProvider"])

    def infer(self, band: np.ndarray, pan: np.ndarray) -> np.ndarray:
        inputs = np.stack([band, pan], dtype=np.float32)[None]
        return self._session.run([OUTPUT_NAME], {INPUT_NAME: inputs})[0][0, 0]


def cuda_runtime() -> ModuleType:
    ort = require("onnxruntime", "gpu")
    if CUDA_PROVIDER not in ort.get_available_providers():
        raise UnavailableError(
            "this ONNX Runtime has no CUDA provider; uninstall onnxruntime, then: "
            + install_command("gpu")
        )
    return ort


class CudaSession:
    """One session that takes the weights as inputs, which stay on the device for a whole band."""

    def __init__(self, graph: bytes, precision: str, index: int, stream: int | None = None) -> None:
        self._ort, self._precision, self._index = cuda_runtime(), precision, index
        options = self._ort.SessionOptions()
        options.add_session_config_entry("session.disable_cpu_ep_fallback", "1")
        provider: dict[str, Any] = {
            "device_id": index,
            "use_tf32": 0,
            "cudnn_conv_algo_search": "HEURISTIC",  # a timed search would vary from run to run
        }
        if stream is not None:
            provider["user_compute_stream"] = str(stream)
        try:
            self._session = self._ort.InferenceSession(graph, options, [(CUDA_PROVIDER, provider)])
        except Exception as error:  # its error types share no base
            raise UnavailableError(f"ONNX Runtime cannot use CUDA ({error})") from error
        if self._session.get_providers()[0] != CUDA_PROVIDER:
            raise UnavailableError("ONNX Runtime cannot use CUDA, and would fall back to the CPU")
        self._session.disable_fallback()
        self.binding = self._session.io_binding()
        self._weights: dict[str, Any] = {}

    def load(self, weights: Weights) -> None:
        check_weights(weights)
        for name, value in weights.items():
            array = np.ascontiguousarray(value, self._precision)
            self._weights[name] = self._ort.OrtValue.ortvalue_from_numpy(array, "cuda", self._index)
            self.binding.bind_ortvalue_input(name, self._weights[name])

    def run(self) -> None:
        self._session.run_with_iobinding(self.binding)


class OnnxCudaBackend(Backend):
    """For machines without pycuda or nvcc: the network on the GPU, and the rest on the host."""

    name = "onnxruntime"

    def __init__(
        self, build_graph: GraphBuilder, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        super().__init__()
        self.device, self.precision, self.tile_size = f"cuda:{index}", precision, tile_size or 1024
        graph = build_graph(precision=precision, weights_as_inputs=True)
        self._session = CudaSession(graph, precision, index)

    def load(self, weights: Weights) -> None:
        self._session.load(weights)

    def infer(self, band: np.ndarray, pan: np.ndarray) -> np.ndarray:
        binding, inputs = self._session.binding, np.stack([band, pan], dtype=np.float32)[None]
        binding.bind_cpu_input(INPUT_NAME, inputs)
        binding.bind_output(OUTPUT_NAME)  # anew, since edge tiles are smaller
        self._session.run()
        return binding.copy_outputs_to_cpu()[0][0, 0]
