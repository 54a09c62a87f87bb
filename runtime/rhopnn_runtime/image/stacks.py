"""Operations on float32 stacks of (images, rows, columns): native, or else in NumPy."""

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.filters import Separable
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.native import Stack


def _expect(fits: bool) -> None:
    if not fits:
        raise ValueError("the shapes of an operation's images do not fit each other")


def _fits(other: np.ndarray | None, shape: tuple[int, ...]) -> bool:
    return other is None or other.shape in (shape, (1, *shape[1:]))


def filter_into(
    out: np.ndarray,
    by: Separable,
    window: Window,
    images: np.ndarray,
    times: np.ndarray | None,
    plus: np.ndarray | None,
    sign: int,
) -> None:
    """`plus + sign * times * by(images)`, for a window of the filter's output."""
    given = len(out), by.rows.inputs, by.columns.inputs
    _expect(_fits(images, given) and _fits(times, out.shape) and _fits(plus, out.shape))
    if native.is_built():
        others = Stack(times), Stack(plus), sign, Stack(out)
        native.library().rhopnn_filter_stack(Stack(images), len(out), *by.plans(window), *others)
        return
    for axis, span in zip(by, window, strict=True):  # each pass turns the images over
        taps = enumerate(axis.weights[span].T[..., None])
        images = np.swapaxes(sum(w * images[:, axis.starts[span] + n] for n, w in taps), 1, 2)
    out[...] = images
    if times is not None:
        out *= times
    if plus is not None:
        out[...] = plus + sign * out


def mix_into(
    out: np.ndarray, matrix: np.ndarray, images: np.ndarray, plus: np.ndarray | None, sign: int
) -> None:
    """`plus + sign * matrix @ images`."""
    _expect(matrix.shape == (len(out), len(images)) and _fits(plus, out.shape))
    if native.is_built():
        matrix = np.ascontiguousarray(matrix, np.float32)
        given = Stack(images), len(images), matrix.ctypes.data, len(out), Stack(plus), sign
        native.library().rhopnn_mix(*given, *out.shape[1:], Stack(out))
    else:
        mixed = np.tensordot(matrix, images, 1)
        out[...] = mixed if plus is None else plus + sign * mixed


def mean_sizes(images: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The mean of each image's absolute values times `weights`, as (images, 1, 1)."""
    _expect(_fits(weights, images.shape))
    if not native.is_built():
        return (abs(images) * (1 if weights is None else weights)).mean((1, 2), keepdims=True)
    out, given = np.empty((len(images), 1, 1), np.float32), (Stack(images), len(images))
    native.library().rhopnn_sizes(*given, Stack(weights), *images.shape[1:], out.ctypes.data)
    return out


def displace_into(out: np.ndarray, images: np.ndarray, corners: np.ndarray) -> None:
    """Cubic interpolation. `corners` has the real row, and below it the real column, at which each
    row of the output starts. Beyond the images, their edge is repeated."""
    _expect(corners.shape == (2, out.shape[1]) and bool((abs(corners) < 1e9).all()))
    rows, columns = np.ascontiguousarray(corners, float)
    if native.is_built():
        given = Stack(images), *images.shape, rows.ctypes.data, columns.ctypes.data
        native.library().rhopnn_displace(*given, *out.shape[1:], Stack(out))
        return
    for axis, at in ((1, rows[:, None]), (2, columns[:, None] + np.arange(out.shape[2]))):
        taps = np.floor(at) + np.arange(-1, 3)[:, None, None]
        away = abs(taps - at).astype(np.float32)
        near, far = (1.25 * away - 2.25) * away**2 + 1, -0.75 * (away - 1) * (away - 2) ** 2
        taps = taps.astype(int).clip(0, images.shape[axis] - 1)
        images = np.sum(
            [
                weights * np.take_along_axis(images, tap[None], axis)
                for tap, weights in zip(taps, np.where(away < 1, near, far), strict=True)
            ],
            axis=0,
        )
    out[...] = images
