"""Renders whole bands, measures them as stored, and holds them to the spectral bound."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rhopnn_runtime.fusion.arrays.operations import Image, Rendered, Rendering, on_lattice
from rhopnn_runtime.fusion.methods.model import Model, PreparedBand
from rhopnn_runtime.fusion.methods.recipes import SharpImage
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.raster import Band
from rhopnn_runtime.stopwatch import Stopwatch

FLAG_REASONS = {
    "dead": "no valid pixels, so left as nodata",
    "constant": "constant, so passed through",
    "bad": "marked bad in the input, so only interpolated",
    "untuned": "no weights in the bundle, so sharpened without the network",
    "overflow": "the network overflowed, so sharpened without it",
    "clipped": "above the spectral bound, because the output type clips or rounds too much",
}
_ROUNDS = 10  # of back-projection. One is enough unless clipping or rounding works against it.
MARGIN = 0.97  # a correction aims at this share of the bound

Made = TypeVar("Made")


@dataclass(frozen=True)
class BandQuality:
    e: float | None  # measured on the stored pixels of the whole band
    spatial_loss: float | None
    flag: str | None = None  # a key of FLAG_REASONS
    e_network: float | None = None  # e before back-projection
    clipped: float = 0.0  # the share of its pixels that lay beyond the output type's range
    e_plain: float | None = None  # e, if the HS pixels are taken to have no scatter


class Draft(NamedTuple):
    """A band that is ready to be rendered."""

    band: PreparedBand
    sharp: SharpImage
    flag: str | None = None
    first_error: float | None = None  # its e_b before it was moved inside the bound, if it was


@dataclass(frozen=True)
class _Attempt(Generic[Made]):
    made: Made
    residual: Image
    error: float
    spatial_loss: float
    clipped: float
    plain_error: float


def floor_of(band: Band, least: float) -> float:
    """A band with no negative value gives none, neither as it is stored nor after its scale and
    offset. `least` is its least stored value."""
    zeros = [0.0, -band.offset / band.scale] if band.scale > 0 else [0.0]
    return max((zero for zero in zeros if zero <= least), default=-math.inf)


class Sharpener(ABC, Generic[Made]):
    """What a band is made into depends on the kind of output."""

    def __init__(
        self, model: Model, encoding: Encoding, bound: float | None, stopwatch: Stopwatch
    ) -> None:
        self._model, self._arrays = model, model.arrays
        self._encoding, self._bound, self._stopwatch = encoding, bound, stopwatch

    def sharpen(self, draft: Draft, floor: float = -math.inf) -> tuple[Made, BandQuality]:
        """No pixel goes below `floor`. The result must be used up before the band after the next
        is begun."""
        self._encoding = replace(self._encoding, floor=floor)
        band, flag = draft.band, draft.flag
        with self._stopwatch("mix"):
            attempt = self._attempt(band, draft.sharp)
        if not band.deviation:
            quality = BandQuality(None, None, flag, None, attempt.clipped)
            return self._keep(attempt.made, band), quality
        first_error = draft.first_error or attempt.error
        with self._stopwatch("check"):
            if self._bound is not None and flag != "bad":
                attempt = self._hold_bound(band, draft.sharp, attempt, self._bound)
                flag = flag if attempt.error <= self._bound else "clipped"
        quality = BandQuality(
            attempt.error,
            attempt.spatial_loss,
            flag,
            first_error,
            attempt.clipped,
            attempt.plain_error,
        )
        return self._keep(attempt.made, band), quality

    @abstractmethod
    def _render(self, band: Rendering) -> tuple[Made, Rendered]: ...

    @abstractmethod
    def _keep(self, made: Made, band: PreparedBand) -> Made:
        """Finishes the attempt that was accepted."""

    def _attempt(self, band: PreparedBand, sharp: SharpImage) -> _Attempt[Made]:
        model, footprint = self._model, band.footprint
        made, rendered = self._render(
            Rendering(
                model.sampling,
                on_lattice(self._arrays, model.sampling, sharp.smooth),
                sharp.details,
                sharp.weights,
                level=band.level,
                scale=band.scale,
                encoding=self._encoding,
                valid=footprint.valid,
                tiles=footprint.tiles,
                guide=model.guide.mean_band,
                floors=model.correlation_floors(band),
                pixels=footprint.pixels,
                sensor=model.scene.sensor,
                full_tiles=footprint.full_tiles,
            )
        )
        residual = footprint.residual(band.low, rendered.reduced)
        residuals = [residual]
        if model.scene.sensor.has_scatter:
            residuals.append(footprint.residual(band.low, rendered.reduced, stated=True))
        correlation, clipped, *misfits = self._arrays.totals(
            rendered.correlation, rendered.clipped, *residuals, sizes=True
        )
        unit, pixels = footprint.samples * band.exp_error or 1, footprint.pixels or 1
        shares = 1 - correlation / pixels, clipped / pixels
        return _Attempt(made, residual, misfits[0] / unit, *shares, misfits[-1] / unit)

    def _hold_bound(
        self, band: PreparedBand, sharp: SharpImage, attempt: _Attempt[Made], bound: float
    ) -> _Attempt[Made]:
        """Back-projection: adds just enough of the interpolated residual to meet the bound."""
        for done in range(_ROUNDS):
            before = attempt.error
            if before <= bound:
                break
            step = self._arrays.filter(self._model.sampling.inverse, attempt.residual)
            share = 1 - MARGIN * bound / before * 0.8**done
            sharp = sharp._replace(smooth=sharp.smooth + step * share)
            attempt = self._attempt(band, sharp)
            if done >= 2 and attempt.error > 0.99 * before:
                break
        return attempt


class PixelSharpener(Sharpener[np.ndarray]):
    """Makes each band's stored pixels."""

    def _render(self, band: Rendering) -> tuple[np.ndarray, Rendered]:
        rendered = self._arrays.render(band)
        return rendered.pixels, rendered

    def _keep(self, made: np.ndarray, band: PreparedBand) -> np.ndarray:
        return self._arrays.keep(made)[self._model.scene.wanted or ...]
