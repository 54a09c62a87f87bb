"""Keeps a finished sharp image, in 16 bits if that will do, until bands are mixed from it."""

from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image

_LARGEST = np.iinfo(np.int16).max


class Quantised(NamedTuple):
    """The image is `centre + step * pixels`."""

    pixels: Image
    step: float = 1.0
    centre: float = 0.0


def takes_16_bits(output: np.dtype) -> bool:
    """Whether the output is no finer than 16 bits over an image's own range. The images that it is
    mixed from then need no more either, which halves their memory and the time to read them."""
    return output.kind in "iu" and output.itemsize <= 2


def steps_for(least: float, most: float, headroom: float = 1.0) -> tuple[float, float]:
    """The step and the centre under which this range fills 16 bits, but for the headroom."""
    return (most - least) / 2 * headroom / _LARGEST or 1.0, (most + least) / 2


def in_steps(values: np.ndarray, step: float, centre: float) -> np.ndarray:
    scaled = values - np.float32(centre)
    scaled /= np.float32(step)
    return np.rint(scaled, out=scaled).clip(-_LARGEST, _LARGEST, out=scaled)


def quantised_copy(arrays: Arrays, image: Image, in_16_bits: bool) -> Quantised:
    """Makes a copy, so `image` can be used again."""
    strips = tiles(image.shape, arrays.tile_shape)
    pixels = np.empty(image.shape, np.int16 if in_16_bits else np.float32)
    step, centre, ends = 1.0, 0.0, list[float]()

    def measure(strip: Window) -> None:
        values = arrays.download(image[strip])
        ends.extend((float(values.min()), float(values.max())))

    def copy(strip: Window) -> None:
        values = arrays.download(image[strip])
        pixels[strip] = in_steps(values, step, centre) if in_16_bits else values

    if in_16_bits:
        arrays.each(measure, strips)
        step, centre = steps_for(min(ends), max(ends))
    arrays.each(copy, strips)
    return Quantised(arrays.shelve(pixels), step, centre)
