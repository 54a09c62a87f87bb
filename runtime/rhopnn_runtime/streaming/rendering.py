"""Makes a tile's stored pixels on the host, from what the forward pass gives."""

import ctypes
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.filters import Separable
from rhopnn_runtime.image.windows import shape_of, spans
from rhopnn_runtime.image.workers import Workers
from rhopnn_runtime.method.bands import Bands
from rhopnn_runtime.method.forward import Factors
from rhopnn_runtime.method.gaps import HUGE
from rhopnn_runtime.method.host import separable

_BLOCK_COLUMNS = 384  # guide pixels: a block's components then stay in the cache


class Geometry(NamedTuple):
    """Bands that see the ground at the same places, and their filters onto the tile."""

    bands: np.ndarray
    short: Separable
    nearest: Separable


def geometries(bands: Bands) -> list[Geometry]:
    short, nearest = (bands.every.kernel(name) for name in ("short", "nearest"))
    taps = np.hstack([x.reshape(len(x), -1) for x in short.taps])
    _, firsts, groups = np.unique(taps, axis=0, return_index=True, return_inverse=True)
    return [
        Geometry(
            np.flatnonzero(groups == group).astype(np.int32),
            *(separable(x, first, shape_of(bands.near), bands.tile) for x in (short, nearest)),
        )
        for group, first in enumerate(firsts)
    ]


class Renderer:
    def __init__(self, bands: Bands, workers: Workers) -> None:
        self._bands, self._workers, self.geometries = bands, workers, geometries(bands)

    def __call__(
        self, factors: Factors, scale: float, encoding: Encoding, pixels: np.ndarray, left: int
    ) -> None:
        """`pixels` is (bands, rows, columns) with plain rows, from the tile's column `left` on."""
        if not native.is_built():
            self._plainly(factors, scale, encoding, pixels, left)
            return
        assert encoding.native_rule
        (limits, code), every = encoding.native_rule, self._bands.every
        rule = np.array([0, 1, *limits])
        mixing = np.ascontiguousarray(every["mixing"] * np.float32(scale))
        views = [native.floats(image) for part in factors.components for image in part]
        table, steps = np.zeros(len(pixels), native.BAND), np.arange(len(pixels))
        table["rest"], table["lowest"] = (
            [*self._places(factors, name)] for name in ("rest", "lowest")
        )
        table["mixing"] = mixing.ctypes.data + mixing.strides[0] * steps
        table["floor"] = every["floor"].ravel()
        table["pixels"] = pixels.ctypes.data + pixels.strides[0] * steps
        hidden = native.View(None if factors.hidden is None else factors.hidden[0])

        def render(columns: slice) -> None:
            for bands, short, nearest in self.geometries:
                chosen, rows = table[bands], short.rows
                chosen["pixels"] += columns.start * pixels.itemsize
                across = short.columns.plan(slice(left + columns.start, left + columns.stop), False)
                tables = rows.starts, nearest.rows.starts, nearest.columns.starts, rows.weights
                column = native.Column(
                    chosen.ctypes.data, native.side_by_side(views), across.handle,
                    *(x.ctypes.data for x in tables), hidden, rule.ctypes.data, pixels.strides[1],
                    len(chosen), len(views), rows.weights.shape[1], pixels.shape[1],
                    left + columns.start, columns.stop - columns.start, code, pixels.itemsize,
                )  # fmt: skip
                native.library().rhopnn_render_bands(ctypes.byref(column))

        self._workers.each(render, [*spans(pixels.shape[2], _BLOCK_COLUMNS)])

    def _places(self, factors: Factors, name: str) -> Iterator[tuple[int, int]]:
        """The address and the pitch of each band's image, or zeros if it has none."""
        for part in factors.rests:
            images, count = getattr(part, name), len(part.rest)
            if images is None:
                yield from [(0, 0)] * count
            else:
                assert (images.dtype, images.flags.c_contiguous) == (np.float32, True)
                first, (plane, pitch, _) = images.ctypes.data, images.strides
                yield from ((first + n * plane, pitch // 4) for n in range(count))

    def _plainly(
        self, factors: Factors, scale: float, encoding: Encoding, pixels: np.ndarray, left: int
    ) -> None:
        sharp = np.concatenate(factors.components) * np.float32(scale)

        def render(number: int) -> None:
            own = self._bands.parts[number]
            bands = self._bands.rendered(own, factors.rests[number], sharp, factors.hidden)
            bands = bands[..., left : left + pixels.shape[2]]
            pixels[own.part] = encoding.encode(bands.astype(float), bands < HUGE)

        self._workers.each(render, range(len(factors.rests)))
