"""The network with its weights tied, so that the signs of its inputs cannot matter.

The sign of a component is arbitrary, and so is that of the guide against it. The correction should
turn over with the first input, and stay as it is when the second turns over. Each filter therefore
comes four times, once for each pair of signs. That also quarters the number of weights to learn.
"""

import torch
from torch import Tensor, nn

from rhopnn_runtime.method.network import LAYERS

_SIGNS = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
_PRODUCT = torch.arange(4)[:, None] ^ torch.arange(4)  # which pair of signs two pairs multiply to


class SymmetricWeights(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        wide, narrow = (LAYERS[name][0] // len(_SIGNS) for name in ("conv1", "conv2"))
        first, second = _filters((wide, 2), 1.5), _filters((narrow, len(_SIGNS), wide), 1.2)
        # With little mean, a unit is active on about half of the ground, and so does not die.
        self.first = nn.Parameter(first - 0.7 * first.mean((2, 3), keepdim=True))
        self.second = nn.Parameter(1.2 * (second - 0.8 * second.mean(1, keepdim=True)))
        self.last = nn.Parameter(torch.zeros(narrow, *LAYERS["conv3"][2:]))

    def forward(self) -> dict[str, Tensor]:
        """The six tensors of the ordinary network."""
        weights = {
            "conv1": _SIGNS[:, None, :, None, None] * self.first,
            "conv2": self.second[:, _PRODUCT].transpose(0, 1),
            "conv3": _SIGNS[:, 0, None, None, None] * self.last,
        }
        tensors = {}
        for name, shape in LAYERS.items():
            tensors[f"{name}.weight"] = weights[name].reshape(shape)
            tensors[f"{name}.bias"] = torch.zeros(shape[0])
        return tensors


def _filters(shape: tuple[int, ...], reach: float) -> Tensor:
    """Random 7 x 7 filters of norm 1 that fade away from their centre."""
    squares = (torch.arange(7.0) - 3) ** 2
    values = torch.randn(*shape, 7, 7) * torch.exp(-(squares[:, None] + squares) / (2 * reach**2))
    return values / values.flatten(1).norm(dim=1).view(-1, *[1] * (values.ndim - 1))
