"""The patches of one tuning step, with all that the losses need to know of them."""

from typing import NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    inputs: Tensor  # (N, 2, H + 16, W + 16)
    base: Tensor  # (N, H, W), as are the next four
    guide: Tensor
    valid: Tensor
    gain: Tensor  # of the band's detail on the guide's
    sign: Tensor  # S: their local correlation at HS resolution
    down_rows: Tensor  # (N, h, H)
    down_columns: Tensor  # (N, w, W)
    low: Tensor  # (N, h, w), as are the next two
    weights: Tensor
    exp_error: Tensor

    def to(self, device: torch.device) -> "Batch":
        """Every copy to a GPU waits for it, so all parts go in one."""
        if self.inputs.device.type == device.type:
            return self
        pieces = torch.cat([part.ravel() for part in self]).to(device)
        sizes = [part.numel() for part in self]
        return Batch(*map(Tensor.view, pieces.split(sizes), (part.shape for part in self)))
