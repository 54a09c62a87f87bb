"""Turns an image of a resampled cube into what an exact sensor would have seen."""

from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, on_lattice, through
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage
from rhopnn_scenes.scene.scene import Scene


def scatter_error(
    arrays: Arrays, scene: Scene, low: Image, guide: GuideImage, gain: Image
) -> Image:
    """What the scatter has added to `low`. That follows from the slopes of the sharp image, so a
    rough one stands in for it: the guide under the local gain, plus an interpolation of the
    rest."""
    sensor, rest = scene.sensor, on_lattice(arrays, scene.sampling, low - guide.stored * gain)
    seen = arrays.filter(sensor.down_after_up, rest)
    in_rest = through(arrays, sensor.as_stored, seen) - through(arrays, sensor.as_stated, seen)
    return (guide.stored - guide.low) * gain + in_rest
