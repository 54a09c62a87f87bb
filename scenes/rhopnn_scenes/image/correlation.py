"""Local correlation on the CPU. cuda/correlation.cu computes the same on a GPU.

A window of even size w covers the offsets 1 - w/2 to w/2. Each image loses its own window mean,
and then rho = sum(ab) / sqrt((sum(aa) + floor_a) (sum(bb) + floor_b)). Invalid pixels and those
beyond the frame take no part, and have rho = 0.
"""

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.windows import Window, moved
from rhopnn_scenes.image.patches import grown

Floors = tuple[float, float]
NO_FLOORS: Floors = (1e-30, 1e-30)


def _running_sum(line: np.ndarray, count: int, stride: int) -> np.ndarray:
    """Sums of `count` values that lie `stride` apart, by doubling: no long sum, so no drift."""
    if count == 1:
        return line
    pairs = _running_sum(line[:-stride] + line[stride:], count // 2, 2 * stride)
    return pairs[:-stride] + line[(count - 1) * stride :] if count % 2 else pairs


class _Canvas:
    """Images laid flat with a zero margin, so that every box sum is a few contiguous additions."""

    def __init__(self, shape: tuple[int, ...], window: int, dtype: np.dtype) -> None:
        self.window, self.dtype = window, dtype
        self.shape = (shape[0] + 2 * window - 1, shape[1] + window)
        self.inside = (slice(window - 1, window - 1 + shape[0]), slice(0, shape[1]))

    def lay(self, image: np.ndarray, margin: float = 0) -> np.ndarray:
        canvas = np.full(self.shape, margin, self.dtype)
        canvas[self.inside] = image
        return canvas.ravel()

    def box(self, line: np.ndarray) -> np.ndarray:
        width = self.shape[1]
        sums = _running_sum(_running_sum(line, self.window, 1), self.window, width)
        before = (self.window // 2 - 1) * (width + 1)
        result = np.zeros_like(line)
        result[before : before + len(sums)] = sums
        return result


def local_correlation(
    a: np.ndarray,
    b: np.ndarray,
    window: int,
    valid: np.ndarray | None = None,
    floors: Floors = NO_FLOORS,
    zeros: tuple[float, float] | None = None,
) -> np.ndarray:
    """Invalid pixels must be finite. With `zeros`, the values that stand for zero in each image,
    the means count the pixels beyond the frame as zeros, as published."""
    weights = np.ones(a.shape, bool) if valid is None else valid
    if not a.shape == b.shape == weights.shape or window < 2 or window % 2:
        raise ValueError(f"cannot correlate {a.shape} with {b.shape} in a window of {window}")
    # Taking out a typical value first spares bright areas from cancellation.
    typical = (0, 0) if weights[0, 0] else np.unravel_index(np.argmax(weights), a.shape)
    levels, zero_padded = zeros or (a[typical], b[typical]), zeros is not None
    dtype = np.result_type(a, b, np.float32)
    if dtype == np.float32 and native.is_built():
        rho = np.empty(a.shape, dtype)
        images, numbers = map(native.floats, (a, b, weights)), map(float, (*levels, *floors))
        native.library().rhopnn_correlation(
            *images, *a.shape, window, *numbers, zero_padded, native.View(rho)
        )
        return rho

    canvas = _Canvas(a.shape, window, dtype)
    mask = canvas.lay(weights)
    share = mask / np.maximum(canvas.box(canvas.lay(weights, margin=zero_padded)), 1)
    lines = ((canvas.lay(x) - level) * mask for x, level in zip((a, b), levels, strict=True))
    a, b = (line - canvas.box(line) * share for line in lines)
    spread = np.sqrt(canvas.box(a * a) + floors[0]) * np.sqrt(canvas.box(b * b) + floors[1])
    rho = np.clip(canvas.box(a * b) / spread * mask, -1, 1)
    return rho.reshape(canvas.shape)[canvas.inside]


def correlation_on(
    tile: Window,
    a: np.ndarray,
    b: np.ndarray,
    valid: np.ndarray,
    window: int,
    floors: Floors,
    zeros: tuple[float, float] | None = None,
) -> np.ndarray:
    """A tile of the whole images' `local_correlation`."""
    around = grown(tile, window, a.shape)
    rho = local_correlation(a[around], b[around], window, valid[around], floors, zeros)
    return rho[moved(tile, around, -1)]
