"""The network by FFT convolution, on any CPU, in float32."""

import weakref

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.method.network import HALO, WEIGHT_SHAPES, Weights, check_weights


class FftNetwork:
    """Threads may share one."""

    def __init__(self, build: str | None = None) -> None:
        self._library = native.library(build)
        self._network = self._library.rhopnn_network_new()
        weakref.finalize(self, self._library.rhopnn_network_free, self._network)

    def load(self, weights: Weights) -> None:
        check_weights(weights)
        tensors = [np.ascontiguousarray(weights[name], np.float32) for name in WEIGHT_SHAPES]
        self._library.rhopnn_network_load(self._network, *(t.ctypes.data for t in tensors))

    def infer(self, band: np.ndarray, guide: np.ndarray) -> np.ndarray:
        if band.shape != guide.shape:
            raise ValueError(f"the inputs have the shapes {band.shape} and {guide.shape}")
        band, guide = (np.ascontiguousarray(image, np.float32) for image in (band, guide))
        height, width = band.shape
        result = np.empty((height - 2 * HALO, width - 2 * HALO), np.float32)
        self._library.rhopnn_network_run(
            self._network, band.ctypes.data, guide.ctypes.data, height, width, result.ctypes.data
        )
        return result
