"""Renders whole bands, measures them as stored, and holds them to the spectral bound."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rhopnn_runtime.errors import RhopnnError
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.method.bands import AS_INTERPOLATION, MARGIN, NEARLY
from rhopnn_scenes.fusion.arrays.operations import Image, Rendered, Rendering, on_lattice
from rhopnn_scenes.fusion.arrays.quantising import quantised_copy, takes_16_bits
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand
from rhopnn_scenes.fusion.methods.recipes import SharpImage
from rhopnn_scenes.fusion.rendering.back_projection import above_the_floor, back_projection
from rhopnn_scenes.fusion.rendering.guard import Guard
from rhopnn_scenes.image.raster import Band
from rhopnn_scenes.stopwatch import Stopwatch

FLAG_REASONS = {
    "dead": "no valid pixels, so left as nodata",
    "constant": "constant, so passed through",
    "bad": "marked bad in the input, so only interpolated",
    "noisy": "left above the spectral bound, which it could meet only by fitting its own noise",
    "untuned": "no weights in the bundle, so sharpened without the network",
    "overflow": "the network overflowed, so sharpened without it",
    "interpolated": "made without the guide's detail, which broke the bound or the run's check",
    "clipped": "above the spectral bound, because the output type clips or rounds too much",
    "floor": "above the spectral bound, which could be met only with negative values",
    "unmet": "above the spectral bound, because no image under this blur gives the input back",
}
# Such bands count in neither the worst error nor the verdict on the bound.
UNCOUNTED = "bad", "noisy"
_MOST_ROUNDS = 10  # one is enough unless clipping, rounding or the floor works against it
_COUNTED_PIXELS = 1 << 19  # in a larger band, the floor's cuts are counted on some of the rows
_LEAST_PROGRESS = 0.01  # the share by which a round must lower the error to earn another

Made = TypeVar("Made")


@dataclass(frozen=True)
class BandQuality:
    e: float | None  # measured on the stored pixels of the whole band
    spatial_loss: float | None
    flag: str | None = None  # a key of FLAG_REASONS
    e_network: float | None = None  # e before back-projection
    clipped: float = 0.0  # the share of its pixels that lay beyond the output type's range
    e_plain: float | None = None  # e, if the HS pixels are taken to have no scatter
    sensor_model: str = "plain"  # what gave `e`: "scatter" if that was used
    noise_gain: float | None = None  # of the band's own noise, over that of plain interpolation
    floored: float | None = None  # the share of its pixels that the floor cut, if they were made


class Draft(NamedTuple):
    """A band that is ready to be rendered."""

    band: PreparedBand
    sharp: SharpImage
    flag: str | None = None
    first_error: float | None = None  # its e_b before it was moved inside the bound, if it was
    # For a mix of components: how far its remainder was sharpened, as `boosted` takes it.
    boost: float = 0
    rareness: float = 0  # in the inverse of the band's stored units
    noise_error: float = 0  # the e_b that the band's noise alone would leave
    noise_gain: float | None = None


@dataclass(frozen=True)
class Attempt(Generic[Made]):
    """`residuals` and `errors` have an item for the measured sensor model, and then one for the
    plain model if that is another."""

    sharp: SharpImage
    made: Made
    residuals: list[Image]
    errors: list[float]
    spatial_loss: float
    clipped: float
    is_sound: bool

    @property
    def error(self) -> float:
        return min(self.errors)


def bound_for(bound: float, noise_error: float, is_strict: bool = False) -> float:
    """What a band is held to, given the e_b that its noise alone would leave."""
    return bound if is_strict or noise_error <= bound else max(bound, AS_INTERPOLATION)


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
        self._guard = Guard(model)
        # For each, whether it is the plain model in place of a measured scatter.
        self._sensor_models = (False, True) if model.scene.sensor.has_scatter else (False,)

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
        first_error, bound = draft.first_error or attempt.error, None
        if self._bound is not None and flag != "bad":
            is_strict = self._model.method.is_strict or attempt.error <= NEARLY * self._bound
            bound = bound_for(self._bound, draft.noise_error, is_strict)
        with self._stopwatch("check"):
            if bound:
                attempt = self._best(band, attempt, bound)
            elif not math.isfinite(attempt.error):
                attempt = self._attempt(band, SharpImage(band.low))
        if not math.isfinite(attempt.error):
            raise RhopnnError(
                f"{self._model.scene.hs.name}: a band's values are too large to compute with; if "
                "they mark missing pixels, name the value with --src-nodata"
            )
        if draft.sharp.details and attempt.sharp.details is not draft.sharp.details:
            flag = "interpolated"
        if bound and self._bound and attempt.error > self._bound:
            flag = "noisy" if attempt.error <= bound else self._why_unmet(band, attempt, bound)
        quality = BandQuality(
            attempt.error,
            attempt.spatial_loss,
            flag,
            first_error if math.isfinite(first_error) else None,
            attempt.clipped,
            attempt.errors[-1],
            "scatter" if attempt.error < attempt.errors[-1] else "plain",
            draft.noise_gain if attempt.sharp.details is draft.sharp.details else None,
            self._floored(attempt.made, band),
        )
        return self._keep(attempt.made, band), quality

    @abstractmethod
    def _render(self, band: Rendering) -> tuple[Made, Rendered]: ...

    @abstractmethod
    def _keep(self, made: Made, band: PreparedBand) -> Made:
        """Finishes the attempt that was accepted."""

    def _floored(self, made: Made, band: PreparedBand) -> float | None:
        return None

    def _attempt(self, band: PreparedBand, sharp: SharpImage) -> Attempt[Made]:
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
        residuals = [
            footprint.residual(band.low, rendered.reduced, plain) for plain in self._sensor_models
        ]
        # A total of sizes loses the sign, but that of the positive part gives it back.
        sizes = rendered.correlation, rendered.clipped, self._guard.detail_of(band, sharp)
        correlation, clipped, detail, positive, *misfits = self._arrays.totals(
            *sizes, residuals[0] + abs(residuals[0]), *residuals, sizes=True
        )
        samples, pixels = footprint.samples or 1, footprint.pixels or 1
        errors = [misfit / (samples * band.exp_error or 1) for misfit in misfits]
        bias = (positive - misfits[0]) / samples
        is_sound = bool(band.deviation) and self._guard.passes(
            band, errors[0], bias, detail / samples
        )
        shares = 1 - correlation / pixels, clipped / pixels
        self._latest = Attempt(sharp, made, residuals, errors, *shares, is_sound)
        return self._latest

    def _best(self, band: PreparedBand, first: Attempt[Made], bound: float) -> Attempt[Made]:
        """Steps down from the measured sensor model to the plain one, and then from the guide's
        detail to interpolation, until a sound attempt meets the bound. If none does, the first
        that is no worse than plain interpolation is kept."""
        sound = []
        for plain in self._sensor_models:
            if (attempt := self._held(band, first, bound, plain)).is_sound:
                sound.append(attempt)
                if attempt.error <= bound:
                    break
        else:
            interpolated = self._attempt(band, SharpImage(band.low))
            attempt, limit = self._held(band, interpolated, bound, True), min(interpolated.error, 1)
            sound.append(attempt)
            if attempt.error > self._tolerated(bound) and self._is_near_the_floor(band):
                sound.append(self._attempt(band, self._never_negative(band, bound)))
            attempt = min(sound, key=lambda one: (one.error > bound, max(one.error, limit)))
        # All attempts share the memory of their pixels.
        return attempt if attempt is self._latest else self._attempt(band, attempt.sharp)

    def _held(
        self, band: PreparedBand, attempt: Attempt[Made], bound: float, plain: bool
    ) -> Attempt[Made]:
        """Back-projects until the bound is met. A round that lowers nothing is dropped."""
        which, aim = -1 if plain else 0, MARGIN * bound
        for _ in range(_MOST_ROUNDS):
            if not bound < (before := attempt.errors[which]) < math.inf:
                break
            step = back_projection(
                self._model, band.footprint, attempt.residuals[which], aim * band.exp_error, plain
            ).change
            sharp = attempt.sharp
            moved = self._attempt(band, sharp._replace(smooth=sharp.smooth + step))
            attempt = moved if moved.errors[which] < before else attempt
            if attempt.errors[which] > (1 - _LEAST_PROGRESS) * before:
                break
            aim *= 0.9  # whatever took back a part of this step will do so again
        return attempt

    def _tolerated(self, bound: float) -> float:
        """The error up to which a band is not given a guide-sized image of its own."""
        return bound

    def _never_negative(self, band: PreparedBand, bound: float) -> SharpImage:
        floor = self._floor_of(band)
        image = above_the_floor(self._model, band, floor, MARGIN * bound * band.exp_error)
        pixels, step, centre = quantised_copy(
            self._arrays, image, takes_16_bits(self._encoding.dtype)
        )
        return SharpImage(band.low * 0 + (floor + centre), [pixels], [step])

    def _floor_of(self, band: PreparedBand) -> float:
        """In working values."""
        return (self._encoding.limits[0] - band.level) / band.scale

    def _is_near_the_floor(self, band: PreparedBand) -> bool:
        if self._encoding.floor == -math.inf:
            return False
        detail = abs(band.low - self._arrays.filter(self._model.sampling.round_trip, band.low))
        return band.footprint.means(detail - band.low >= -self._floor_of(band))[0] > 0

    def _rounding(self, band: PreparedBand) -> float:
        """The most that it adds to e_b: a quarter of a count, unless the blur evens that out."""
        counts = band.scale * band.exp_error
        return 0.25 / (counts or 1e-30) * (self._encoding.dtype.kind != "f")

    def _why_unmet(self, band: PreparedBand, attempt: Attempt[Made], bound: float) -> str:
        """The flag of what stands in the way: the output type, the floor, or the data alone."""
        if attempt.clipped or self._rounding(band) > bound:
            return "clipped"
        return "floor" if self._is_near_the_floor(band) else "unmet"


class PixelSharpener(Sharpener[np.ndarray]):
    """Makes each band's stored pixels."""

    # For the HS pixels that were valid last: which pixels of the counted rows have output.
    _shown: tuple[np.ndarray, np.ndarray] = np.empty(0, bool), np.empty(0, bool)

    def _render(self, band: Rendering) -> tuple[np.ndarray, Rendered]:
        rendered = self._arrays.render(band)
        return rendered.pixels, rendered

    def _keep(self, made: np.ndarray, band: PreparedBand) -> np.ndarray:
        return self._arrays.keep(made)[self._model.scene.wanted or ...]

    def _floored(self, made: np.ndarray, band: PreparedBand) -> float:
        """Beyond the share of the input that lies at the floor already."""
        if self._encoding.floor == -math.inf:
            return 0.0
        step, footprint, encoding = made.size // _COUNTED_PIXELS + 1, band.footprint, self._encoding
        if self._shown[0] is not footprint.hs_valid:
            self._shown = footprint.hs_valid, footprint.shown()[::step].copy()
        lowest = encoding.limits[0]
        lowest = encoding.beside_nodata[1] if lowest == encoding.nodata else lowest
        if not (count := np.count_nonzero((made[::step] <= lowest) & self._shown[1])):
            return 0.0
        at_the_floor = band.low * -1 >= -self._floor_of(band) - 1e-4 * band.deviation
        share = count / np.count_nonzero(self._shown[1])
        return float(max(share - footprint.means(at_the_floor)[0], 0))
