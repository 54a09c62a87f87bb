"""The network in torch as a back end, which gives `sharpen` bfloat16 inference."""

import numpy as np
import torch

from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.backends.base import Backend, TimedParts
from rhopnn_train.devices import exact_float32, torch_device, torch_precision
from rhopnn_train.network.pnn import Pnn


class TorchBackend(Backend):
    name = "torch"

    def __init__(self, device: str, precision: str, tile_size: int | None = None) -> None:
        super().__init__()
        self._device = torch_device(device)
        self.device, self.precision = str(self._device), torch_precision(precision, self._device)
        self.tile_size = tile_size or (1024 if self._device.type == "cuda" else 240)
        self._dtype = getattr(torch, self.precision)
        with torch.random.fork_rng(devices=[]):
            self._network = Pnn(use_fft=False).requires_grad_(False)
        self._network.to(self._device, self._dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def load(self, weights: Weights) -> None:
        self._network.load(weights)

    def infer(self, band: np.ndarray, guide: np.ndarray) -> np.ndarray:
        pixels = torch.from_numpy(np.stack([band, guide], axis=-1)).to(self._device, self._dtype)
        with exact_float32():
            return self._network(pixels[None].permute(0, 3, 1, 2))[0].cpu().numpy()

    def timed_parts(self, band: np.ndarray, guide: np.ndarray) -> TimedParts:
        if self._device.type == "cpu":
            return super().timed_parts(band, guide)
        on_host, held = torch.from_numpy(np.stack([band, guide], axis=-1)), {}

        def upload() -> None:
            held["pixels"] = on_host.to(self._device, self._dtype)
            torch.cuda.synchronize(self._device)

        def compute() -> None:
            with exact_float32():
                held["result"] = self._network(held["pixels"][None].permute(0, 3, 1, 2))
            torch.cuda.synchronize(self._device)

        return TimedParts(upload, compute, lambda: held["result"].cpu())
