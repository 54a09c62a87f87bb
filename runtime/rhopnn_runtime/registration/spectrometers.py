"""Finds groups of bands that are shifted against each other, as those of two spectrometers are.

Neighbouring bands show nearly the same picture, so even a small shift between them is plain. The
guide is not used, because it may cover the wavelengths of only one group.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rhopnn_runtime.image.filters import Filter, blur, lanczos
from rhopnn_runtime.image.gaps import fill_gaps
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.scene.pair import Scene, Spectrometer
from rhopnn_runtime.scene.regions import representative_regions

_SAMPLES, _FEWEST_SAMPLES = 14_000, 150  # HS pixels
_FINE, _COARSE = 0.7, 2.0  # the detail between these two blurs has little noise and aliasing
_ALIKE = 0.7  # a band takes part if it correlates this well with a neighbour
_SMALLEST_HS, _SMALLEST_PAN = 0.12, 0.3  # a smaller shift, in each image's pixels, costs little
_PIXELS_PER_SAMPLE = 12  # neighbouring pixels of such detail are not independent
_SMALLEST_GROUP = 0.08  # of the bands; a few noisy ones can seem shifted by chance
_MOST_GROUPS, _DIRECTIONS = 4, 5


def find_spectrometers(scene: Scene) -> tuple[Spectrometer, ...]:
    """Nothing if the bands agree. The offsets count from the first group."""
    good = [index for index, band in enumerate(scene.hs.bands) if band.good]
    if len(good) < 4:
        return ()
    indexes, tiles, usable = _sample(scene, good)
    if usable.sum() < _FEWEST_SAMPLES or len(indexes) < 4:
        return ()
    smallest = max(_SMALLEST_HS, _SMALLEST_PAN / scene.ratio)
    groups = _groups(tiles, usable, smallest)
    first, offsets = groups[0][0] if groups else [], [np.zeros(2)]
    owners = dict.fromkeys(first, 0)
    for members, guess in groups[1:_MOST_GROUPS]:
        offset = _refined(tiles[first], tiles[members], usable, guess - groups[0][1])
        same = [n for n, other in enumerate(offsets) if np.hypot(*(offset - other)) < smallest]
        owners |= dict.fromkeys(members, same[0] if same else len(offsets))
        offsets += [] if same else [offset]
    if len(offsets) < 2:
        return ()
    # A band that could not be measured goes with the nearest one that could.
    measured, owner = np.array(indexes)[list(owners)], np.array(list(owners.values()))
    group_of = owner[abs(np.arange(scene.hs.count)[:, None] - measured).argmin(axis=1)]
    to_pan = scene.warped_sampling.placement.matrix
    return tuple(
        Spectrometer(tuple(np.flatnonzero(group_of == n).tolist()), tuple((to_pan @ at).tolist()))
        for n, at in enumerate(offsets)
    )


def _sample(scene: Scene, good: Sequence[int]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The bands that are mostly valid, their detail as (bands, rows, columns), and where that can
    be used. The regions of a large scene lie side by side."""
    windows = [r.hs_window for r in representative_regions(replace(scene, indexes=tuple(good)))]
    sides = [min(window[axis].stop - window[axis].start for window in windows) for axis in (0, 1)]
    height = min(sides[0], round((_SAMPLES / len(windows)) ** 0.5))
    sides = [height, min(sides[1], _SAMPLES // len(windows) // height)]
    parts = []
    for window in windows:
        starts = [(span.start + span.stop - n) // 2 for span, n in zip(window, sides, strict=True)]
        rows, columns = (slice(start, start + n) for start, n in zip(starts, sides, strict=True))
        parts.append(scene.hs.read(good, (rows, columns)))
    values, valid = (np.concatenate(arrays, axis=2) for arrays in zip(*parts, strict=True))
    filled = valid.mean(axis=(1, 2))
    kept = np.flatnonzero(filled >= 0.9 * filled.max())
    shared, inner = np.asarray(valid[kept].all(axis=0)), np.zeros(sides, bool)
    inner[3:-3, 3:-3] = True
    fine, coarse = blur(shared.shape, _FINE), blur(shared.shape, _COARSE)
    usable = np.tile(inner, len(windows)) & (coarse(shared.astype(np.float32)) > 0.97)
    indexes, tiles = [], []
    for row in kept.tolist() if usable.any() else ():
        image = fill_gaps(standardise(values[row], shared)[0], shared)
        detail = fine(image) - coarse(image)
        if size := detail[usable].std():
            indexes.append(good[row])
            tiles.append(detail / size)
    return indexes, np.array(tiles), usable


def _groups(
    tiles: np.ndarray, usable: np.ndarray, smallest: float
) -> list[tuple[list[int], np.ndarray]]:
    """Each group's rows of `tiles` and its rough position, from the jumps between neighbours."""
    flat = tiles[:, usable]
    alike = abs(np.einsum("ij,ij->i", flat[:-1], flat[1:])) > _ALIKE * flat.shape[1]
    rows = np.flatnonzero(np.r_[alike, False] | np.r_[False, alike]).tolist()
    groups, position = [(rows[:1], np.zeros(2))], np.zeros(2)
    for before, row in pairwise(rows):
        jump = _jump(tiles[before], tiles[row], usable)
        position = position + (jump if np.hypot(*jump) > 0.7 * smallest else 0)
        # Where two spectrometers overlap, their bands alternate.
        reach = max(smallest / 2, 0.3 * np.hypot(*jump))
        near = [group for group in groups if np.hypot(*(group[1] - position)) < reach]
        groups += [] if near else [([], position)]
        members, position = near[0] if near else groups[-1]
        members.append(row)
    fewest = max(2, _SMALLEST_GROUP * len(rows))
    return sorted((g for g in groups if len(g[0]) >= fewest), key=lambda group: -len(group[0]))


def _jump(before: np.ndarray, after: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """How far beyond `before` the band `after` sees the ground, or 0 without clear evidence."""
    after = after * np.sign(before[usable] @ after[usable])
    slopes = np.array([slope[usable] for slope in np.gradient(before + after)], float) / 2
    change = (after - before)[usable]
    inverse = np.linalg.pinv(slopes @ slopes.T)
    jump = inverse @ (slopes @ change)
    variance = np.mean(np.square(change - jump @ slopes)) * _PIXELS_PER_SAMPLE
    return jump if (jump**2 > 16 * variance * np.diag(inverse)).any() else np.zeros(2)


def _refined(
    reference: np.ndarray, moved: np.ndarray, usable: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """The shift under which two groups have most in common, by their canonical correlations."""
    from scipy.optimize import minimize  # slow to import

    fixed = np.linalg.qr(_leading(reference, usable)[:, usable].T.astype(float))[0]
    images = _leading(moved, usable)

    def cost(shift: np.ndarray) -> float:
        back = Filter(
            *(lanczos(np.arange(n) - by, n) for n, by in zip(usable.shape, shift, strict=True))
        )
        basis = np.linalg.qr(np.array([back(image)[usable] for image in images], float).T)[0]
        correlations = np.linalg.svd(fixed.T @ basis, compute_uv=False)
        return float(np.log(1 + 1e-3 - correlations**2).sum())

    simplex = guess + np.array([[0, 0], [0.1, 0], [0, 0.1]])
    options = {"initial_simplex": simplex, "xatol": 4e-3, "fatol": 1.0, "maxfev": 60}
    found = minimize(cost, guess, method="Nelder-Mead", options=options)
    needed = max(0.1, 16 * _PIXELS_PER_SAMPLE / usable.sum())
    return found.x if found.fun < cost(np.zeros(2)) - needed else np.zeros(2)


def _leading(tiles: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The first principal components of some bands."""
    flat = tiles[:, usable].astype(float)
    variances, axes = np.linalg.eigh(flat @ flat.T)
    strong = axes[:, variances > 1e-6 * variances[-1]][:, -_DIRECTIONS:]
    return np.tensordot(strong.T.astype(np.float32), tiles, 1)
