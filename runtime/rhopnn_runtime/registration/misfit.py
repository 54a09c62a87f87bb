"""Scores a guess of the shift and the MTF gain, on a few regions of a scene.

The PAN is reduced to the HS grid, and its fine detail is regressed on the bands' fine detail. The
share that this regression cannot explain is the misfit. It is smallest under the right geometry.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy

from rhopnn_runtime.image.filters import AxisFilter, Filter, blur, padding
from rhopnn_runtime.image.statistics import equalising_weights, standardise
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.regions import representative_regions
from rhopnn_runtime.scene.straightening import straightened

_REACH = 2.5  # HS pixels searched each way
_PROBE_BANDS, _FAR_DIRECTIONS = 32, 4


class _Part(NamedTuple):
    scene: Scene
    pan: np.ndarray
    usable: np.ndarray
    blur: Filter
    band_details: np.ndarray
    weights: np.ndarray | float


def misfit_of(scene: Scene, equalised: bool = False) -> "Misfit":
    # All bands take part, so that a subset of them gets the same geometry.
    regions = representative_regions(replace(scene, indexes=probe_bands(scene)))
    parts = (_prepare(straightened(region), equalised) for region in regions)
    return Misfit([part for part in parts if part.usable.any()])


def probe_bands(scene: Scene) -> tuple[int, ...]:
    """A sample of the bands, with extra ones in the range that a PAN usually covers."""
    good = [index for index in scene.own_bands if scene.hs.bands[index].good] or [0]
    visible = [i for i in good if (scene.hs.bands[i].wavelength or 0) < 900][: len(good) // 2 + 1]
    chosen = {
        group[round(position)]
        for group in (good, visible)
        for position in np.linspace(0, len(group) - 1, min(len(group), _PROBE_BANDS // 2))
    }
    return tuple(sorted(chosen))


def _prepare(region: Scene, equalised: bool) -> _Part:
    """If `equalised`, ground with strong detail in either image weighs no more than the rest."""
    (pan,), (pan_valid,) = region.intensity.read([0])
    values, valid = region.hs.read(region.indexes, region.hs_window)
    filled = valid.mean(axis=(1, 2))
    keep = filled >= 0.9 * filled.max()
    values, valid = values[keep], valid[keep]
    usable = valid.all(axis=0) & (region.sampling.down(pan_valid.astype(np.float32)) > 0.99)
    # Clear of gaps by the search's reach and the filters', and of the frame by the reach alone.
    if not usable.all():
        usable = scipy.ndimage.binary_erosion(usable, np.ones((3, 3)), 5, border_value=1)
    frame = 3 if min(usable.shape) >= 16 else 1
    usable[:frame] = usable[-frame:] = usable[:, :frame] = usable[:, -frame:] = False
    smooth = blur(usable.shape, 1.0)
    bands = (standardise(*band)[0].astype(float) for band in zip(values, valid, strict=True))
    details, pan = np.array([band - smooth(band) for band in bands]), standardise(pan, pan_valid)[0]
    weights: np.ndarray | float = 1.0
    if equalised and usable.any():
        low = region.sampling.down(pan)
        weights = np.sqrt(equalising_weights([details, (low - smooth(low))[None]], usable)[usable])
    return _Part(
        region, pan.astype(float), usable, smooth, (details[:, usable] * weights).T, weights
    )


class Misfit:
    """For (rows, columns, gain): what the bands leave of the reduced PAN's detail, of norm ≤ 1."""

    def __init__(self, parts: list[_Part]) -> None:
        self._parts = parts
        self.samples = sum(len(part.band_details) for part in parts)
        self._bases = [self._basis(part.band_details) for part in parts]
        self._reduced_rows = lru_cache(2)(partial(_reduce_rows, parts))  # for steps sideways

    @staticmethod
    def _basis(details: np.ndarray) -> np.ndarray:
        vectors, strengths, _ = np.linalg.svd(details, full_matrices=False)
        # Few regressors for few samples, or they would explain anything.
        return vectors[:, strengths > 1e-6 * strengths[0]][:, : len(details) // 12]

    def __call__(self, guess: tuple[float, ...]) -> np.ndarray:
        down, right, gain = guess
        halves = self._reduced_rows(down, gain)
        details = [
            _detail(part, (_reduction(part, 1, right, gain).matrix @ half).T)
            for part, half in zip(self._parts, halves, strict=True)
        ]
        total = np.sqrt(sum(np.square(detail).sum() for detail in details))
        if total == 0:
            return np.full(self.samples, self.samples**-0.5)
        left = [d - basis @ (basis.T @ d) for d, basis in zip(details, self._bases, strict=True)]
        return np.concatenate(left) / total

    def as_images(self, gain: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each part, the reduced PAN's detail and the strongest directions of the bands'."""
        found = []
        for part, basis in zip(self._parts, self._bases, strict=True):
            low = Filter(*(_reduction(part, axis, 0, gain) for axis in (0, 1)))(part.pan)
            bands = np.zeros((min(basis.shape[1], _FAR_DIRECTIONS), *low.shape))
            bands[:, part.usable] = basis.T[: len(bands)]
            found.append(((low - part.blur(low)) * part.usable, bands))
        return found

    def coarse_shift(self, ratios: np.ndarray, gain: float) -> np.ndarray:
        """The best shift on a half-pixel grid. Among equals, as on stripes, the smallest wins."""
        steps = np.arange(-_REACH, _REACH + 0.1, 0.5)
        total, explained = np.zeros((2, len(steps), len(steps)))
        for part, basis in zip(self._parts, self._bases, strict=True):
            pan = part.pan.astype(np.float32)  # enough here, though not for the fit's differences
            downs, rights = (
                [_reduction(part, axis, step * ratio, gain) for step in steps]
                for axis, ratio in enumerate(ratios)
            )
            same_rows = padding(part.usable.shape, 0).rows
            same_columns = padding(pan.shape, 0).columns
            for row, down in enumerate(downs):
                half = Filter(down, same_columns)(pan)
                lows = (Filter(same_rows, right)(half) for right in rights)
                details = np.array([_detail(part, low) for low in lows], float)
                total[row] += np.square(details).sum(axis=1)
                explained[row] += np.square(details @ basis).sum(axis=1)
        costs = 0.01 * np.hypot(*np.ix_(steps, steps)) - explained / np.maximum(total, 1e-300)
        return steps[list(np.unravel_index(costs.argmin(), costs.shape))] * ratios


def _reduction(part: _Part, axis: int, shift: float, gain: float) -> AxisFilter:
    return part.scene.sampling.axes[axis].shifted(shift).reduction(gain)


def _reduce_rows(parts: list[_Part], shift: float, gain: float) -> list[np.ndarray]:
    return [(_reduction(part, 0, shift, gain).matrix @ part.pan).T.copy() for part in parts]


def _detail(part: _Part, low: np.ndarray) -> np.ndarray:
    return (low - part.blur(low))[part.usable] * part.weights
