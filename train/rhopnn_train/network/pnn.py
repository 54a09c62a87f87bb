"""The PNN in torch. It returns the correction; the residual sum stays in float32, outside."""

from contextlib import suppress

import torch
from torch import Tensor, nn

from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.network.architecture import LAYERS, Weights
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
    def start_linear(self) -> None:
        """Makes the network a bank of small linear filters whose output is still zero.

        Each filter has a negated twin, so the ReLUs lose nothing and none starts dead. Biases stay
        zero, so the output scales with the input: flat ground stays flat, in any band's units.
        """
        distance = (torch.arange(7.0) - 3) ** 2
        distance = distance[:, None] + distance

        def filters(count: int, inputs: int, reach: float) -> Tensor:
            values = torch.randn(count, inputs, 7, 7) * torch.exp(-distance / (2 * reach**2))
            return values / values.flatten(1).norm(dim=1)[:, None, None, None]

        first, second = filters(24, 2, 1.2), filters(16, 24, 0.7)
        second = torch.cat([second, -second], dim=1)
        self.conv1.weight.copy_(torch.cat([first, -first]))
        self.conv2.weight.copy_(torch.cat([second, -second]))
        self.conv3.weight.zero_()
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                parameter.zero_().requires_grad_(False)
