"""Makes a guide of its own for each component, from a guide of several bands.

It is a curved function of each pixel's colour, plus a mix of the bands that changes from place to
place. Both are fitted through the sensor's blur. How far each may bend is chosen on held-out
pixels, so a component that the guide says little about gets little more than one plain mix.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, on_lattice, through
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.guide.colour_fit import ColourFit, steps_for
from rhopnn_scenes.fusion.guide.local_mix import LocalMix
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, SensedGuide, finest_detail


class OwnGuides:
    def __init__(self, sensed: SensedGuide, arrays: Arrays, context: Sequence[Image]) -> None:
        self._sensed, self._arrays, self._context = sensed, arrays, context
        self._images = [band.image for band in sensed.bands]
        self._fits: tuple[Footprint, ColourFit, LocalMix] | None = None

    @cached_property
    def _features(self) -> tuple[Curve, np.ndarray]:
        """The steps of the curve. And the finest detail, on the host, that the HS pixels would see
        in each band and in each step."""
        arrays, sensed, sensor = self._arrays, self._sensed, self._sensed.scene.sensor
        colours = np.array([arrays.download(band.low) for band in sensed.bands])
        steps = sensed.prepared.steps or steps_for(colours[:, sensed.prepared.present])
        sensed.prepared.steps = steps
        details = np.empty((len(colours) + len(steps.heights), *colours.shape[1:]), np.float32)
        for row, band in enumerate(sensed.bands):
            details[row] = arrays.download(band.detail)
        for row in range(len(steps.heights)):
            image = arrays.curve(steps.only(row), self._images)
            seen = through(arrays, (sensor.down, *sensor.as_stored), image)
            details[len(colours) + row] = arrays.download(finest_detail(arrays, seen))
        return steps, details

    def best_for(self, low: Image, footprint: Footprint) -> GuideImage:
        arrays, (colour, local) = self._arrays, self._fits_on(footprint)
        curve, left = colour.fitted(arrays.download(finest_detail(arrays, low)))
        image = arrays.curve(curve, self._images)
        self._add_local_mix(image, [*map(arrays.upload, local.gains(left))])
        return self._sensed.sense(image)

    def curve_for(self, low: Image, footprint: Footprint) -> Curve:
        """The part of `best_for` that depends on a pixel's colour alone."""
        wanted = self._arrays.download(finest_detail(self._arrays, low))
        return self._fits_on(footprint)[0].fitted(wanted)[0]

    def _fits_on(self, footprint: Footprint) -> tuple[ColourFit, LocalMix]:
        arrays, bands = self._arrays, self._sensed.bands
        steps, details = self._features
        if self._fits is None or self._fits[0] is not footprint:
            weights, local_weights = map(
                arrays.download, (footprint.weights, footprint.local_weights)
            )
            errors = self._sensed.scene.guide_errors
            local = LocalMix(
                details[: len(bands)],
                weights,
                local_weights,
                np.array([*map(arrays.download, self._context)], np.float32).reshape(
                    -1, *weights.shape
                ),
            )
            self._fits = (
                footprint,
                ColourFit(steps, details, weights, errors.misfit if errors else 0),
                local,
            )
        return self._fits[1:]

    def _add_local_mix(self, image: Image, gains: list[Image]) -> None:
        """Adds each band's detail under its gain, in place."""
        arrays, sampling = self._arrays, self._sensed.sampling
        pairs = zip(gains, self._sensed.bands, strict=True)
        seen = arrays.mix([1] * len(gains), [gain * band.low for gain, band in pairs])
        smooth = on_lattice(arrays, sampling, arrays.filter(sampling.inverse, seen))
        gains = [on_lattice(arrays, sampling, gain) for gain in gains]

        def add(tile: Window) -> None:
            total = image[tile] - arrays.filter(sampling.up, smooth, tile)
            for gain, band in zip(gains, self._images, strict=True):
                total = total + arrays.filter(sampling.up, gain, tile, band[tile])
            image[tile] = total

        arrays.each(add, tiles(sampling.guide_shape, arrays.tile_shape))
