"""Launches correlation.cu on raw pointers, which may be pycuda's or torch's. 0 is null."""

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu

SAVED_PLANES = 6
_TILE = 16
Stack = tuple[int, int, int]  # images, height, width


def _launch(
    gpu: Gpu, name: str, shape: Stack, window: int, before: list[int], *after: object
) -> None:
    if window < 2 or window % 2:
        raise ValueError(f"the window must be even and positive, not {window}")
    images, height, width = shape
    grid = -(-width // _TILE), -(-height // _TILE), images
    sizes = map(np.int32, (height, width, window))
    gpu.launch(name, grid, (_TILE, _TILE, 1), *map(np.uintp, before), *sizes, *after)


def forward(
    gpu: Gpu,
    shape: Stack,
    window: int,
    floors: tuple[float, float],
    *,
    a: int,
    b: int,
    valid: int,
    rho: int,
    saved: int = 0,
) -> None:
    after = *map(np.float32, floors), np.uintp(rho), np.uintp(saved)
    _launch(gpu, "correlation_forward", shape, window, [a, b, valid], *after)


def backward(
    gpu: Gpu, shape: Stack, window: int, *, upstream: int, saved: int, for_b: bool, gradient: int
) -> None:
    after = np.int32(for_b), np.uintp(gradient)
    _launch(gpu, "correlation_backward", shape, window, [upstream, saved], *after)
