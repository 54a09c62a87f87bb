"""The runtime's FFT network as a back end."""

from rhopnn_runtime.engines.fft import FftNetwork
from rhopnn_scenes.backends.base import Backend


class FftBackend(FftNetwork, Backend):
    name = "fft"
    parallel = True

    # 204 pixels are 8 x 8 of the kernel's blocks, which is a whole number of its batches.
    def __init__(self, tile_size: int | None = None, build: str | None = None) -> None:
        Backend.__init__(self)
        FftNetwork.__init__(self, build)
        self.tile_size = tile_size or 204
