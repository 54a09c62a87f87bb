"""ONNX Runtime on CUDA, bound to pycuda's buffers and stream, so that bands stay on the device."""

from contextlib import suppress

import numpy as np

from rhopnn_runtime.method.network import INPUT_NAME, OUTPUT_NAME, Weights
from rhopnn_scenes.backends.gpu import GpuBackend
from rhopnn_scenes.backends.onnxruntime import CudaSession, GraphBuilder, in_precision


class ResidentOnnxBackend(GpuBackend):
    name = "onnxruntime"

    def __init__(
        self, build_graph: GraphBuilder, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        self._build_graph, self._index = build_graph, index
        super().__init__(index, precision, tile_size)

    def _start(self) -> None:
        graph = self._build_graph(
            precision=self.precision, tile_size=self.tile_size, weights_as_inputs=True
        )
        self._session = CudaSession(graph, self._index, self.gpu.stream.handle)
        self.resources.callback(self._release)
        binding, side = self._session.binding, self._input.shape[1]
        place = "cuda", self._index, np.float32
        binding.bind_input(INPUT_NAME, *place, [1, 2, side, side], self._input.pointer)
        binding.bind_output(OUTPUT_NAME, *place, [1, 1, *self._output.shape], self._output.pointer)

    def load(self, weights: Weights) -> None:
        self.synchronize()  # queued tiles may still be reading the weights that this frees
        self._session.load(in_precision(weights, self.precision))

    def _execute(self) -> None:
        self._session.run()

    def _release(self) -> None:
        with suppress(self.gpu.driver.Error):  # after a failure, that is the one to report
            self.synchronize()
        del self._session  # before the stream that it borrows
