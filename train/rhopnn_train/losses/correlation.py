"""Local correlation with gradients, as rhopnn_scenes.image.correlation defines it."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rhopnn_runtime import native
from rhopnn_scenes.image.correlation import NO_FLOORS, Floors
from rhopnn_scenes.image.filters import AxisFilter, Filter
from rhopnn_train.devices import torch_device


def _running_sum(image: Tensor, count: int, dim: int, stride: int = 1) -> Tensor:
    if count == 1:
        return image
    size = image.shape[dim] - stride
    pairs = image.narrow(dim, 0, size) + image.narrow(dim, stride, size)
    sums = _running_sum(pairs, count // 2, dim, 2 * stride)
    if count % 2 == 0:
        return sums
    size = sums.shape[dim] - stride
    return sums.narrow(dim, 0, size) + image.narrow(dim, (count - 1) * stride, size)


@lru_cache(32)
def _box(count: int, size: int, before: int, after: int) -> AxisFilter:
    """Sums along `count` images that lie end to end."""
    places = np.arange(count * size)[:, None]
    taps = places + np.arange(-before, after + 1)
    inside = taps // size == places // size
    return AxisFilter.from_taps(np.where(inside, taps, places), inside * 1.0, count * size)


class _BoxSum(torch.autograd.Function):
    """Its gradient is the mirrored box sum, which is far cheaper than autograd's many slices."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, before: int, after: int) -> Tensor:
        ctx.reach = before, after
        if image.is_cpu and image.dtype == torch.float32 and native.is_built():
            *_, height, width = image.shape
            stacked = image.detach().reshape(-1, width).numpy()
            box = Filter(
                _box(len(stacked) // height, height, before, after), _box(1, width, before, after)
            )
            return torch.from_numpy(box(stacked).reshape(image.shape))
        size = before + after + 1
        return _running_sum(_running_sum(pad(image, (before, after) * 2), size, -2), size, -1)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _BoxSum.apply(upstream, *reversed(ctx.reach)), None, None


def box_sum(image: Tensor, window: int) -> Tensor:
    return _BoxSum.apply(image, window // 2 - 1, window // 2)


def centred(image: Tensor, valid: Tensor, window: int) -> Tensor:
    """The image less its local mean, and 0 where invalid."""
    image = (image - image.detach().mean((-2, -1), keepdim=True)) * valid
    return image - box_sum(image, window) * (valid / box_sum(valid, window).clamp(min=1))


def torch_correlation(
    a: Tensor, b: Tensor, valid: Tensor, window: int, floors: Floors = NO_FLOORS
) -> Tensor:
    """For (N, H, W) images, and `valid` of zeros and ones."""
    a, b = centred(a, valid, window), centred(b, valid, window)
    scale = (box_sum(a * a, window) + floors[0]).rsqrt() * (
        box_sum(b * b, window) + floors[1]
    ).rsqrt()
    return box_sum(a * b, window) * scale * valid


def timed_passes(
    a: np.ndarray, b: np.ndarray, window: int, device: str
) -> list[Callable[[], None]]:
    """For `bench`: a forward pass, and a forward and backward pass, each waited for."""
    first, second = (torch.tensor(image, device=torch_device(device)) for image in (a, b))
    valid = torch.ones_like(first)

    def run(backward: bool) -> None:
        rho = torch_correlation(first.requires_grad_(backward), second, valid, window)
        if backward:
            torch.autograd.grad(rho, first, second)
        if first.is_cuda:
            torch.cuda.synchronize(first.device)

    return [partial(run, False), partial(run, True)]
