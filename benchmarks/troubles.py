"""Draws what weather, time and detectors do to a pair. Tests use it too.

Cubes and guides are (bands, rows, columns), on the guide's grid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

import simulation

RATIO, SHIFT = 3, (1.4, -0.9)
CLEARANCE = 3 * RATIO  # guide pixels between trouble and the ground that counts as spared


@dataclass(frozen=True)
class Troubled:
    seen: np.ndarray  # what the HS sensor looks at
    guide: np.ndarray
    in_cube: np.ndarray  # where `seen` is not the ground
    in_guide: np.ndarray
    gaps: float = 0.0  # the share of each band that is flagged
    stripes: float = 0.0  # the deviation of the detectors' gains

    @classmethod
    def clean(cls, truth: np.ndarray, guide: np.ndarray) -> "Troubled":
        nowhere = np.zeros(truth.shape[1:], bool)
        return cls(truth.astype("f4"), guide.astype("f4"), nowhere, nowhere)

    def hs(self) -> np.ndarray:
        random, sizes = np.random.default_rng(3), zip(self.seen.shape[1:], SHIFT, strict=True)
        centres = [RATIO // 2 + by + RATIO * np.arange(size // RATIO) for size, by in sizes]
        cube = np.stack([simulation.observe(band, *centres, 0.494 * RATIO) for band in self.seen])
        cube *= random.normal(1, self.stripes, (len(cube), 1, cube.shape[2]))
        cube[random.random(cube.shape) < self.gaps] = np.nan
        return cube

    def spared(self) -> np.ndarray:
        near = ndimage.binary_dilation(self.in_cube | self.in_guide, iterations=CLEARANCE)
        return _inner(near.shape) & ~near

    def touched(self) -> np.ndarray:
        """Where only the guide is wrong."""
        near = ndimage.binary_dilation(self.in_cube, iterations=CLEARANCE)
        return _inner(near.shape) & self.in_guide & ~near


def _inner(shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(np.ones([size - 2 * CLEARANCE for size in shape], bool), CLEARANCE)


def _cover(shape: tuple[int, ...], share: float, seed: int) -> np.ndarray:
    """Ragged patches over this share of the ground, whose depth rises from 0 at their rims to 1."""
    random = np.random.default_rng(seed)
    height = sum(
        size**1.6 * ndimage.gaussian_filter(random.standard_normal(shape), size)
        for size in (1.5, 4, 11)
    )
    return np.clip(2.5 * (height - np.quantile(height, 1 - share)) / height.std(), 0, 1)


def _clouded(image: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    cloud = _cover(image.shape[1:], 0.1, seed)
    shadow = ndimage.shift(cloud, (-17, 19), order=0)
    billows = 4 + 3 * ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=cloud.shape), 2
    )
    white = billows * image.mean((1, 2), keepdims=True)
    return ((1 - cloud) * (1 - 0.7 * shadow) * image + cloud * white).astype(
        "f4"
    ), cloud + shadow > 0


def cloudy_cube(pair: Troubled) -> Troubled:
    seen, where = _clouded(pair.seen, 1)
    return replace(pair, seen=seen, in_cube=where)


def cloudy_guide(pair: Troubled) -> Troubled:
    guide, where = _clouded(pair.guide, 2)
    return replace(pair, guide=guide, in_guide=pair.in_guide | where)


def changed_ground(pair: Troubled) -> Troubled:
    where = _cover(pair.in_guide.shape, 0.2, 4) > 0
    elsewhere = np.roll(pair.guide, np.divide(where.shape, 2.3).astype(int), (1, 2))
    return replace(pair, guide=np.where(where, elsewhere, pair.guide), in_guide=where)


def gaps(pair: Troubled) -> Troubled:
    flagged = np.random.default_rng(5).random(pair.in_guide.shape) < 0.01
    return replace(pair, guide=np.where(flagged, np.nan, pair.guide), gaps=0.01)


def stripes(pair: Troubled) -> Troubled:
    return replace(pair, stripes=0.01)


def everything(pair: Troubled) -> Troubled:
    return gaps(cloudy_cube(cloudy_guide(changed_ground(pair))))


KINDS = cloudy_cube, cloudy_guide, changed_ground, gaps, stripes, everything


def error(fused: np.ndarray, truth: np.ndarray, where: np.ndarray) -> float:
    """Proportional to ERGAS on that ground."""
    squares = np.nanmean(np.square(np.ma.filled(fused, np.nan) - truth)[:, where], axis=1)
    return float(np.sqrt(np.mean(squares / truth.mean((1, 2)) ** 2)))
