"""Moves a band inside the spectral bound, by adding the interpolation of what it lacks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_runtime.method.local_gain import MOST_BOOST
from rhopnn_scenes.fusion.arrays.operations import Image, on_lattice, sensed, through
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand

# The multiples of the residual that a round tries. Undoing the blur outright would need fewer
# rounds, but would raise the finest detail tenfold, which shows as a checkerboard.
STEPS = (0.0, 0.5, 1.0, MOST_BOOST)
_MOST_ROUNDS, _MOST_FACTORS = 6, 40


def step_for(sizes: np.ndarray, aim: float) -> tuple[float, float]:
    """From the error after each of STEPS: the least step that meets `aim`, or else the best one,
    and the error after it."""
    best = int(sizes.argmin())
    return float(np.interp(aim, sizes[best::-1], STEPS[best::-1])), max(aim, float(sizes[best]))


class Projection(NamedTuple):
    change: Image  # on the HS grid
    left: Image  # of the residual, once `change` has been interpolated and added
    size: float  # the mean size of that
    steps: list[float]


def back_projection(
    model: Model,
    footprint: Footprint,
    residual: Image,
    aim: float,
    plain: bool = False,
    part: Image | None = None,
) -> Projection:
    """Cuts the mean size of `residual` to `aim`, or as far as it can. No round raises that size. If
    `plain`, the cube's scatter is ignored. With `part`, only that term of it is made up for."""
    arrays, sensor, total, steps = model.arrays, model.scene.sensor, residual * 0, []
    part = residual if part is None else part
    for _ in range(_MOST_ROUNDS):
        part = part * footprint.measured
        seen = arrays.filter(sensor.down_after_up, on_lattice(arrays, model.sampling, part))
        seen = through(arrays, sensor.as_stated if plain else sensor.as_stored, seen)
        tried = [arrays.mix([1, -step], [residual, seen]) for step in STEPS]
        step, size = step_for(np.array(footprint.means(*tried, sizes=True)), aim)
        total, residual = arrays.mix([1, step], [total, part]), residual - seen * step
        steps.append(step)
        if not step or size <= aim:
            break
        part = arrays.mix([1, -step], [part, seen])
    return Projection(total, residual, size, steps)


def above_the_floor(model: Model, band: PreparedBand, floor: float, aim: float) -> Image:
    """A guide-sized interpolation of the band less its `floor`, which is never negative.

    Beside a hot pixel on dark ground, ordinary interpolation rings, and the floor cuts off one half
    of each wave. So this starts from a spline, and sharpens it by factors in place of sums
    (Richardson 1972, Lucy 1974), until its mean error is `aim`.
    """
    arrays, sampling = model.arrays, model.sampling
    to_lattice, spline = sampling.by_spline
    wanted, tiny = _positive(band.low - floor), 1e-4 * band.exp_error
    image, factors = (
        arrays.lasting(sampling.guide_shape),
        through(arrays, to_lattice, wanted + tiny),
    )

    def scale(first: bool, tile: Window) -> None:
        image[tile] = abs(arrays.filter(spline, factors, tile, None if first else image[tile]))

    for done in range(_MOST_FACTORS):
        arrays.each(partial(scale, not done), tiles(sampling.guide_shape, arrays.tile_shape))
        seen = sensed(arrays, sampling, image)
        if band.footprint.means(wanted - seen, sizes=True)[0] <= aim:
            break
        factors = through(arrays, to_lattice, (wanted + tiny) / (seen + tiny))
    return image


def _positive(image: Image) -> Image:
    return (image + abs(image)) * 0.5
