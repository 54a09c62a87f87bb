"""Proves the kernels on the GPU at hand, against the CPU code."""

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Arrays, Rendering
from rhopnn_scenes.gpu import correlation
from rhopnn_scenes.gpu.arrays import DeviceArrays
from rhopnn_scenes.image.correlation import NO_FLOORS, local_correlation
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.resampling import Gather, pixel_grid
from rhopnn_scenes.scene.sampling import Axis, Sampling

_SHAPE, _WINDOW, _TOLERANCE = (13, 19), 6, 1e-3


def check_kernels(gpu: Gpu) -> float:
    """Returns the worst relative error, or raises if it is too large."""
    random = np.random.default_rng(0)
    a, b, upstream, direction = random.standard_normal((4, *_SHAPE), np.float32)
    valid = random.random(_SHAPE) > 0.1
    arrays = DeviceArrays(gpu, strip_rows=8)
    try:
        pairs = [
            *_correlation(gpu, arrays, a, b, valid, upstream, direction),
            *zip(_raster(arrays, a, valid), _raster(HostArrays(), a, valid), strict=True),
        ]
    finally:
        arrays.close()
    worst = float(np.max([abs(got - wanted).max() / abs(wanted).max() for got, wanted in pairs]))
    if not worst <= _TOLERANCE:
        raise UnavailableError(f"the CUDA kernels failed their self-check: off by {worst:.2g}")
    return worst


def _correlation(
    gpu: Gpu,
    arrays: DeviceArrays,
    a: np.ndarray,
    b: np.ndarray,
    valid: np.ndarray,
    upstream: np.ndarray,
    direction: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Values, and the gradient along one direction against a central difference."""
    images = {name: arrays.upload(x) for name, x in {"a": a, "b": b, "valid": valid}.items()}
    images["rho"] = arrays.zeros(_SHAPE)
    images["saved"] = arrays.zeros((correlation.SAVED_PLANES, a.size))
    pointers = {name: image.pointer for name, image in images.items()}
    correlation.forward(gpu, (1, *_SHAPE), _WINDOW, NO_FLOORS, **pointers)
    weights, gradient = arrays.upload(upstream), arrays.zeros(_SHAPE)
    correlation.backward(
        gpu,
        (1, *_SHAPE),
        _WINDOW,
        upstream=weights.pointer,
        saved=pointers["saved"],
        for_b=False,
        gradient=gradient.pointer,
    )
    behind, here, ahead = (
        local_correlation(a + step * direction.astype(float), b, _WINDOW, valid)
        for step in (-1e-5, 0, 1e-5)
    )
    slope = (gpu.download(gradient.pointer, _SHAPE) * direction).sum()
    return [
        (gpu.download(pointers["rho"], _SHAPE), here),
        (slope, ((ahead - behind) * upstream).sum() / 2e-5),
    ]


def _raster(arrays: Arrays, image: np.ndarray, valid: np.ndarray) -> list[np.ndarray]:
    rows, columns = (Axis(2, 0.5, size // 2, size) for size in _SHAPE)
    sampling, values, mask = (
        Sampling(rows, columns, 0.3),
        arrays.upload(image),
        arrays.upload(valid * 1.0),
    )
    detail = arrays.filter(blur(_SHAPE, 1), values, times=values)
    detail = arrays.gather(Gather(pixel_grid(whole(_SHAPE)) * 1.3 - 2), detail)
    terms = np.sin(np.arange(5 * np.prod(_SHAPE))).reshape(5, *_SHAPE) / 2
    detail = arrays.gather(Gather(pixel_grid(whole(_SHAPE)) * 0.9 + 0.3, terms), detail)
    bent = Curve(
        np.array([1, 0.2]), np.array([[0.5, -1], [2, 0.1]]), np.array([0.3, -1]), np.array([1, -2])
    )
    detail = arrays.curve(bent, [detail, values])
    detail = abs(arrays.mix([1, -2], [detail, values])) / (values * values + 1) - (values >= 1)
    smooth, encoding = arrays.filter(sampling.down, values), Encoding(np.dtype(np.int16), -9999)
    made = arrays.render(
        Rendering(
            sampling,
            smooth,
            [arrays.shelve(x.astype(np.int16)) for x in (image * 999, image[::-1] * 99)],
            [5e-4, -1e-3],
            100,
            3e4,
            encoding,
            mask,
            [whole(_SHAPE)],
            values,
            NO_FLOORS,
        )
    )
    totals = arrays.totals(made.reduced, made.correlation, made.clipped, sizes=True)
    totals += arrays.totals(abs(detail), times=mask)
    return [made.pixels.astype(float), arrays.download(detail), *map(np.array, totals)]
