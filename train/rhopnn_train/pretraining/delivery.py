"""Draws a sensor whose swath lies at an angle to the map, and resamples its cube onto the map."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from rhopnn_scenes.image.resampling import grid
from rhopnn_scenes.scene.sampling import Sampling, mtf_sigma

_ORDERS = 0, 1, 3  # nearest neighbour, bilinear and cubic
_MARGIN = 4  # swath pixels


def delivered(random: Generator, truths: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The (images, rows, columns) cube on the HS grid of `sampling`."""
    angle, order = random.uniform(0.03, np.pi / 4) * random.choice([-1, 1]), random.choice(_ORDERS)
    cos, sin = np.cos(angle), np.sin(angle)
    # From the swath's pixels to the guide's. They are seldom exactly the size of the map's.
    steps = np.array([[cos, -sin], [sin, cos]]) * sampling.ratio * random.uniform(0.94, 1.06, 2)
    on_swath = np.tensordot(np.linalg.inv(steps), grid(*(a.centres() for a in sampling.axes)), 1)
    first = on_swath.min(axis=(1, 2), keepdims=True) - _MARGIN - random.random((2, 1, 1))
    on_swath -= first
    swath = np.indices(on_swath.max(axis=(1, 2)).astype(int) + _MARGIN) + first
    looks, sigma = np.tensordot(steps, swath, 1), mtf_sigma(sampling.ratio, sampling.mtf_gain)
    blurred = ndimage.gaussian_filter(truths, sigma, mode="nearest", axes=(1, 2))
    seen = (ndimage.map_coordinates(image, looks, mode="nearest") for image in blurred)
    return np.stack([ndimage.map_coordinates(image, on_swath, order=order) for image in seen])
