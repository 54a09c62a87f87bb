"""The patches of one tuning step, with all that the losses need to know of them."""

from typing import NamedTuple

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
