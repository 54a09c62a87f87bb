"""The network alone on ONNX Runtime: on the CPU, or on CUDA with or without pycuda."""

from collections.abc import Callable

import numpy as np

from rhopnn_runtime.engines.onnxruntime import CudaSession, OnnxEngine, cpu_session, load_runtime
from rhopnn_runtime.method.network import INPUT_NAME, OUTPUT_NAME, Weights
from rhopnn_scenes.backends.base import Backend, TimedParts, in_precision
from rhopnn_scenes.backends.gpu import GpuBackend

GraphBuilder = Callable[..., bytes]  # rhopnn_export.graph.build_graph


class OnnxCpuBackend(Backend):
    """A new session for each band, with the weights in the graph's own bytes.

    That takes milliseconds and keeps the blocked memory layout, which weights given as inputs lose.
    `SessionOptions.add_initializer` is no way out: the optimiser silently keeps the old weights.
    """

    name = "onnxruntime"
    parallel = True

    def __init__(self, build_graph: GraphBuilder, tile_size: int | None = None) -> None:
        super().__init__()
        load_runtime("cpu")
        self._build_graph, self.tile_size = build_graph, tile_size or 240

    def load(self, weights: Weights) -> None:
        self._session = cpu_session(self._build_graph(weights), 1)  # tiles run in parallel instead

    def infer(self, band: np.ndarray, guide: np.ndarray) -> np.ndarray:
        inputs = np.stack([band, guide], dtype=np.float32)[None]
        return self._session.run([OUTPUT_NAME], {INPUT_NAME: inputs})[0][0, 0]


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

    def timed_parts(self, band: np.ndarray, guide: np.ndarray) -> TimedParts:
        session, inputs = self._session, np.stack([band, guide], dtype=np.float32)[None]

        def upload() -> None:
            session.binding.bind_cpu_input(INPUT_NAME, inputs)
            session.binding.bind_output(OUTPUT_NAME, "cuda", int(self.device.partition(":")[2]))

        return TimedParts(upload, session.run, session.binding.copy_outputs_to_cpu)


class ResidentOnnxBackend(GpuBackend):
    """Bound to pycuda's buffers and stream, so that bands stay on the device."""

    name = "onnxruntime"

    def __init__(
        self, build_graph: GraphBuilder, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        self._build_graph = build_graph
        super().__init__(index, precision, tile_size)

    def _start(self) -> None:
        graph = self._build_graph(
            precision=self.precision, tile_size=self.tile_size, weights_as_inputs=True
        )
        self._engine = OnnxEngine(self.gpu, graph)
