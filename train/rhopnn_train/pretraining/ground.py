"""Draws artificial ground, so that the network can be trained without any real scene.

A drawing is a stack of images: a PAN, and bands that show the same objects in other contrasts.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

CHANNELS = 4  # the PAN and three bands
_OVERSAMPLING = 2  # objects are drawn on a finer grid, so that their edges fall between pixels


def draw_ground(random: Generator, size: int) -> np.ndarray:
    """Returns (CHANNELS, size, size) float32, with the PAN first."""
    fine = size * _OVERSAMPLING
    bearing = random.uniform(0, np.pi)  # most fields, houses and roads share one direction
    labels = _LAYOUTS[random.choice(len(_LAYOUTS), p=_SHARES)](random, fine, bearing)
    if random.random() < 0.4:  # natural cover cuts across the layout
        cover = _fractal(random, fine, random.uniform(1.2, 2.2)) > random.uniform(0, 1.2)
        labels[cover] = labels.max() + 1
    large = labels.max() + 1
    if random.random() < 0.7:
        _add_roads(random, labels, bearing)
    if random.random() < 0.7:
        radii = 1 + random.exponential(random.uniform(0.7, 3), int(random.uniform(0, 1) ** 2 * 300))
        _add_shapes(random, labels, radii, bearing, clustered=random.random() < 0.5)
    return _paint(random, labels, large)


def _fractal(random: Generator, size: int, slope: float, count: int | None = None) -> np.ndarray:
    """Noise of deviation 1 whose amplitude falls as frequency to the power of `slope`."""
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    white = fft.rfft2(random.standard_normal((count or 1, size, size), np.float32))
    images = fft.irfft2(white * ((frequency + 3 / size) ** -slope).astype(np.float32), (size, size))
    images -= images.mean((1, 2), keepdims=True)
    images /= images.std((1, 2), keepdims=True)
    return images if count else images[0]


def _add_shapes(
    random: Generator,
    labels: np.ndarray,
    radii: np.ndarray,
    bearing: float,
    clustered: bool = False,
) -> None:
    """Lays rectangles and ellipses over the ground, the largest first."""
    size, first, boxy = len(labels), labels.max() + 1, random.uniform(0.2, 1)
    town = random.uniform(0, size, 2)
    for index, radius in enumerate(np.sort(radii)[::-1]):
        long = min(radius * np.exp(random.exponential(0.35)), size)
        centre = random.normal(town, size / 6) % size if clustered else random.uniform(0, size, 2)
        angle = bearing if random.random() < 0.7 else random.uniform(0, np.pi)
        box = tuple(slice(max(0, int(c - 1.5 * long)), int(c + 1.5 * long) + 1) for c in centre)
        y, x = (np.arange(size)[span] - c for span, c in zip(box, centre, strict=True))
        along = abs(y[:, None] * np.cos(angle) + x * np.sin(angle)) / long
        across = abs(x * np.cos(angle) - y[:, None] * np.sin(angle)) * long / radius**2
        distance = np.maximum(along, across) if random.random() < boxy else np.hypot(along, across)
        labels[box][distance < 1] = first + index


def _add_roads(random: Generator, labels: np.ndarray, bearing: float) -> None:
    size = len(labels)
    y, x = np.ogrid[-size // 2 : size // 2, -size // 2 : size // 2]
    label = labels.max() + 1
    for _ in range(random.integers(1, 12)):
        turn = random.integers(2) * np.pi / 2 if random.random() < 0.7 else random.uniform(0, np.pi)
        cos, sin = np.cos(bearing + turn), np.sin(bearing + turn)
        along, across = y * cos + x * sin, x * cos - y * sin
        bend = random.normal(0, 1 / size) * (random.random() < 0.3)
        offset = across - random.uniform(-0.6, 0.6) * size - bend * along**2
        label += random.random() < 0.4
        labels[abs(offset) < 0.5 + random.exponential(1.3)] = label


def _scattered(random: Generator, size: int, bearing: float) -> np.ndarray:
    """Overlapping objects of all sizes, as in a town."""
    labels = np.zeros((size, size), int)
    radii = random.uniform(2, 9) / random.uniform(0.002, 1, random.integers(40, 500)) ** 0.7
    _add_shapes(random, labels, radii.clip(0, size / 3), bearing)
    return labels


def _parcels(random: Generator, size: int, bearing: float) -> np.ndarray:
    """Rows of rectangular fields."""
    y, x = np.ogrid[:size, :size]
    along = y * np.cos(bearing) + x * np.sin(bearing) + 2 * size
    across = x * np.cos(bearing) - y * np.sin(bearing) + 2 * size
    typical = np.exp(random.uniform(np.log(10), np.log(70)))
    count = int(8 * size / typical)
    rows = np.searchsorted(np.cumsum(random.gamma(3, typical / 2, count)), along)
    ends = np.cumsum(random.gamma(2, typical / 2, count * count))
    cells = np.searchsorted(ends, across + rows * 4 * size % (ends[-1] - 4 * size))
    return np.unique(rows * len(ends) + cells, return_inverse=True)[1].reshape(size, size)


def _patches(random: Generator, size: int, bearing: float) -> np.ndarray:
    """Irregular patches, as of forest, scrub and water."""
    return _fractal(random, size, random.uniform(1.2, 2.2), int(random.integers(2, 6))).argmax(
        axis=0
    )


_LAYOUTS: list[Callable[[Generator, int, float], np.ndarray]] = [_scattered, _parcels, _patches]
_SHARES = 0.45, 0.35, 0.2


def _paint(random: Generator, labels: np.ndarray, large: int) -> np.ndarray:
    """Gives each object a material and a texture. Objects from `large` on are small or thin."""
    count, size = labels.max() + 1, len(labels) // _OVERSAMPLING
    # How much each band follows brightness, and how much its own contrasts.
    mixing = random.standard_normal((CHANNELS, CHANNELS)) * np.exp(
        random.normal(-0.5, 0.6, CHANNELS)
    )
    mixing[:, 0], mixing[0] = random.normal(0.5, 0.8, CHANNELS), np.eye(CHANNELS)[0]

    def colours(number: int) -> np.ndarray:
        values = random.standard_normal((CHANNELS, number))
        return (mixing @ values).astype(np.float32)

    kinds = int(random.integers(2, 12))
    kind = random.integers(kinds, size=count)
    kind[large:] = random.integers(kinds, size=count - large) % random.integers(1, kinds + 1)
    materials = colours(kinds)
    # Objects of one material vary mostly along one line, such as sparse to dense crops.
    trends = colours(kinds) + random.uniform(0, 1.5) * colours(1)
    objects = materials[:, kind] + random.uniform(0.05, 0.6) * colours(count)
    objects += random.uniform(0, 0.7) * trends[:, kind] * random.standard_normal(count)
    bright = (np.arange(count) >= large) & (random.random(count) < random.uniform(0, 0.5))
    objects += (
        bright
        * random.exponential(random.uniform(0.5, 3), count)
        * (mixing[:, :1] + 0.3 * colours(count))
    )

    def spread(values: np.ndarray) -> np.ndarray:
        painted = values.astype(np.float32)[:, labels]
        return np.mean([painted[:, y::2, x::2] for y in (0, 1) for x in (0, 1)], axis=0)

    image = spread(objects)
    roughness = np.exp(random.normal(0, 0.7, kinds))[kind] * np.exp(random.normal(0, 0.3, count))
    strength = np.exp(random.uniform(np.log(0.03), np.log(0.6)))
    grain = _fractal(random, size, random.uniform(0.7, 1.7), 2)
    grain[0] = np.tanh(grain[0] * random.uniform(0.5, 3) + random.normal(0, 1))
    image += strength * spread(trends[:, kind] * roughness) * grain[0]
    # Slopes and shadows scale a whole spectrum.
    image += (
        strength * random.uniform(0, 0.3) * (image - image.min((1, 2), keepdims=True)) * grain[1]
    )
    texture = np.tensordot(mixing, _fractal(random, size, random.uniform(0.5, 1.6), CHANNELS), 1)
    image += strength * random.uniform(0.1, 0.8) * texture
    return ndimage.gaussian_filter(image, random.uniform(0.25, 0.9), axes=(1, 2)).astype(np.float32)
