"""Makes each band of a compact output: a formula and a coarse image, in place of its pixels."""

import weakref
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Image, Rendered, Rendering
from rhopnn_scenes.fusion.arrays.quantising import in_steps, steps_for, takes_16_bits
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand
from rhopnn_scenes.fusion.methods.recipes import SharpImage
from rhopnn_scenes.fusion.rendering.estimate import OVERSHOOT, Estimator
from rhopnn_scenes.fusion.rendering.remainder_grid import RemainderGrid
from rhopnn_scenes.fusion.rendering.sharpener import Attempt, Sharpener
from rhopnn_scenes.io.compact.formula import Formula
from rhopnn_scenes.stopwatch import Stopwatch

_DOUBT = 0.01  # how far rounding may move an e_b that is estimated


class CompactBand(NamedTuple):
    remainder: np.ndarray
    formula: Formula


class Parts(Protocol):
    """Stores the guide-sized images that bands share, and returns the names of their files."""

    def store_sharp(self, pixels: np.ndarray) -> str: ...

    def store_mask(self, shown: np.ndarray) -> str: ...


class CompactSharpener(Sharpener[CompactBand]):
    """Measures each band from what GDAL will read."""

    def __init__(
        self,
        model: Model,
        encoding: Encoding,
        bound: float | None,
        stopwatch: Stopwatch,
        parts: Parts,
    ) -> None:
        super().__init__(model, encoding, bound, stopwatch)
        self._parts, self._grid = parts, RemainderGrid(model.sampling)
        self._wanted = model.scene.wanted or whole(model.sampling.guide_shape)
        self._names: dict[int, str] = {}  # of the stored images that are still alive, by id
        self._mask: tuple[np.ndarray, str | None] | None = None
        self._estimator, self._may_estimate = None, False
        if isinstance(model.arrays, HostArrays):  # a GPU renders faster than the host estimates
            self._estimator = Estimator(model.arrays, self._grid.up, model.scene.sensor.down)

    def _attempt(self, band: PreparedBand, sharp: SharpImage) -> Attempt[CompactBand]:
        """Renders the band in full if rounding could change its e_b, or the verdict on it."""
        self._may_estimate = self._rounding(band) < _DOUBT
        attempt = super()._attempt(band, sharp)
        if self._may_estimate and self._bound and abs(attempt.error - self._bound) < _DOUBT:
            self._may_estimate = False
            return super()._attempt(band, sharp)
        return attempt

    def _render(self, band: Rendering) -> tuple[CompactBand, Rendered]:
        arrays, grid = self._arrays, self._grid
        remainder = arrays.download(arrays.filter(grid.fit, band.smooth))
        stored, step, centre = remainder, 1.0, 0.0
        if takes_16_bits(band.encoding.dtype):
            # GDAL interpolates the remainder within its own type.
            step, centre = steps_for(float(remainder.min()), float(remainder.max()), OVERSHOOT)
            remainder = in_steps(remainder, step, centre)
            stored, remainder = remainder.astype(np.int16), remainder * step + centre
        places = [
            ((span.start - 0.5 - axis.offset) / axis.ratio + 0.5, axis.ratio)
            for axis, span in zip(grid.axes, self._wanted, strict=True)
        ]
        formula = Formula(
            terms=[
                (self._name_of(image), weight * band.scale)
                for image, weight in zip(band.details, band.weights, strict=True)
                if weight
            ],
            weight=step * band.scale,
            offset=band.level + centre * band.scale,
            corner=(places[0][0], places[1][0]),
            steps=(places[0][1], places[1][1]),
            floor=band.encoding.floor,
        )
        as_read = replace(band, smooth=arrays.upload(remainder), as_read=grid.up)
        found = self._estimator.measure(as_read) if self._estimator and self._may_estimate else None
        return CompactBand(stored, formula), found or arrays.render(as_read)

    def _tolerated(self, bound: float) -> float:
        return max(bound, 1)  # every such image is one more large file

    def _name_of(self, image: Image) -> str:
        if id(image) not in self._names:
            pixels = image if isinstance(image, np.ndarray) else self._arrays.download(image)
            self._names[id(image)] = self._parts.store_sharp(pixels[self._wanted])
            weakref.finalize(image, self._names.pop, id(image))
            self._arrays.tidy()
        return self._names[id(image)]

    def _keep(self, made: CompactBand, band: PreparedBand) -> CompactBand:
        footprint = band.footprint
        if self._mask is None or self._mask[0] is not footprint.hs_valid:
            shown = footprint.shown()[self._wanted]
            self._mask = footprint.hs_valid, None if shown.all() else self._parts.store_mask(shown)
        return made._replace(formula=replace(made.formula, mask=self._mask[1]))
