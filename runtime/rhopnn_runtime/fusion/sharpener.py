"""Sharpens whole bands, measures them as stored, and holds them to the spectral bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rhopnn_runtime.fusion.arrays import Image, Network
from rhopnn_runtime.fusion.model import Model, PreparedBand
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Window, corner_of
from rhopnn_runtime.network.architecture import Weights
from rhopnn_runtime.stopwatch import Stopwatch

FLAG_REASONS = {
    "dead": "no valid pixels, so left as nodata",
    "constant": "constant, so passed through",
    "bad": "marked bad in the input, so only interpolated",
    "untuned": "no weights in the bundle, so sharpened without the network",
    "overflow": "the network overflowed, so sharpened without it",
    "clipped": "above the spectral bound, because the output type clips or rounds too much",
}
_ROUNDS = 10  # of back-projection. One is enough unless clipping or rounding fights it.
_MARGIN = 0.97  # aim this far inside the bound


@dataclass(frozen=True)
class BandQuality:
    e: float | None  # measured on the stored pixels of the whole band
    spatial_loss: float | None
    flag: str | None = None  # a key of FLAG_REASONS
    e_network: float | None = None  # e before back-projection


# Waits, on any thread, for a band's pixels and its quality.
Finished = Callable[[], tuple[np.ndarray, BandQuality]]


class Sharpener:
    def __init__(
        self,
        model: Model,
        backend: Network | None,
        encoding: Encoding,
        bound: float | None,
        stopwatch: Stopwatch,
    ) -> None:
        self._model, self._arrays, self._backend = model, model.arrays, backend
        self._encoding, self._bound, self._stopwatch = encoding, bound, stopwatch
        self._shape = model.scene.pan.shape
        self._fused: dict[tuple[int, int], Image] = {}  # each tile, by its corner
        self._stored = self._arrays.zeros(self._shape)  # `_fused` as rounded, and 0 where invalid
        self._stale: list[Window] = []
        self._checking: Callable[[], object] = lambda: None

    def sharpen(
        self, values: np.ndarray, valid: np.ndarray, good: bool, weights: Weights | None
    ) -> Finished:
        """The band's spatial loss is still being measured while the next band is prepared."""
        with self._stopwatch("prepare"):
            band = self._model.prepare(values, valid, good)
            pixels = self._arrays.blank_pixels(self._shape, self._encoding)
            flag = band.flag
            if self._backend and band.terms.feature is not None:
                if weights is None:
                    flag = "untuned"
                else:
                    self._backend.load(weights)
        with self._stopwatch("check"):
            self._checking()
        with self._stopwatch("infer"):
            self._fuse(band, pixels, None if flag else self._backend)
        if not band.deviation:
            fetch = self._arrays.fetch(pixels)
            return lambda: (fetch(), BandQuality(None, None, flag))
        with self._stopwatch("check"):
            residual, first_error = self._measure(band)
            if not math.isfinite(first_error):
                flag = "overflow"
                self._fuse(band, pixels, None)
                residual, first_error = self._measure(band)
            error = first_error
            if self._bound is not None and good:
                error = self._hold_bound(band, pixels, residual, error, self._bound)
                flag = "clipped" if error > self._bound else flag
            fetch = self._arrays.fetch(pixels)  # on a GPU, overlaps what follows
            spatial_loss = self._checking = self._model.spatial_loss(band, self._stored)
        return lambda: (fetch(), BandQuality(error, spatial_loss(), flag, first_error))

    def _fuse(self, band: PreparedBand, pixels: Any, backend: Network | None) -> None:
        def fuse(tile: Window) -> None:
            values, inputs = self._model.expand(band.terms, tile)
            if backend and inputs:
                values += backend.infer(*inputs)
            self._store(band, pixels, tile, values)

        if self._stale is not band.footprint.tiles:  # another footprint's pixels must not linger
            for tile in self._stale:
                self._stored[tile] = 0
            self._fused.clear()
            self._stale = band.footprint.tiles
        self._arrays.each(fuse, band.footprint.tiles)

    def _store(self, band: PreparedBand, pixels: Any, tile: Window, values: Image) -> None:
        self._fused[corner_of(tile)] = values
        valid, targets = band.footprint.valid[tile], (pixels[tile], self._stored[tile])
        self._arrays.encode(values, valid, band.level, band.scale, self._encoding, *targets)

    def _measure(self, band: PreparedBand) -> tuple[Image, float]:
        with np.errstate(invalid="ignore", over="ignore"):  # `sharpen` looks at the result
            residual = band.footprint.residual(band.low, self._stored)
        return residual, band.relative_error(residual)

    def _hold_bound(
        self, band: PreparedBand, pixels: Any, residual: Image, error: float, bound: float
    ) -> float:
        """Adds just enough of the interpolated residual. Returns the error that is left."""
        arrays, sampling = self._arrays, self._model.sampling
        for attempt in range(_ROUNDS):
            if error <= bound:
                break
            share = 1 - _MARGIN * bound / error * 0.8**attempt
            step = arrays.filter(sampling.inverse, residual) * share

            def correct(tile: Window, step: Image = step) -> None:
                values = self._fused[corner_of(tile)] + arrays.filter(sampling.up, step, tile)
                self._store(band, pixels, tile, values)

            arrays.each(correct, band.footprint.tiles)
            before = error
            residual, error = self._measure(band)
            if attempt >= 2 and error > 0.99 * before:
                break
        return error
