"""The PNN in torch. It returns the correction; the residual sum stays in float32, outside."""

from contextlib import suppress

import torch
from torch import Tensor, nn

from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.method.network import LAYERS, Weights
from rhopnn_train.network.fft_layer import FftLayer


class Pnn(nn.Module):
    def __init__(self, precision: str = "float32", use_fft: bool = True) -> None:
        super().__init__()
        self.conv1, self.conv2, self.conv3 = (
            nn.Conv2d(inputs, outputs, size) for outputs, inputs, size, _ in LAYERS.values()
        )
        self._dtype = getattr(torch, precision)
        self._fft = None
        if use_fft and precision == "float32":
            with suppress(UnavailableError):
                self._fft = FftLayer()

    def forward(self, inputs: Tensor) -> Tensor:
        """Maps (N, 2, H + 16, W + 16) to (N, H, W)."""
        narrow = self._dtype != torch.float32
        with torch.autocast(inputs.device.type, self._dtype if narrow else None, enabled=narrow):
            features = self.conv1(inputs.contiguous(memory_format=torch.channels_last)).relu_()
            if self._fft and inputs.is_cpu:
                assert self.conv2.bias is not None
                features = self._fft(features, self.conv2.weight, self.conv2.bias).relu()
            else:
                features = self.conv2(features).relu_()
            return self.conv3(features)[:, 0].float()

    def load(self, weights: Weights) -> None:
        self.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})

    @torch.no_grad()
    def start_without_biases(self) -> None:
        """Starts with no correction, and keeps the biases at zero. The output then scales with
        the input, so flat ground stays flat, in any band's units."""
        self.conv3.weight.zero_()
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                parameter.zero_().requires_grad_(False)
