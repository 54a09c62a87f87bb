"""Finds groups of bands that are shifted against each other, as those of two spectrometers are.

Neighbouring bands show nearly the same picture, so even a small shift between them is plain. The
guide serves only as a check, because it may cover the wavelengths of only one group.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rhopnn_scenes.image.filters import Filter, blur, lanczos
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.regression import mixed, principal_axes, regress
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.registration.shift import measure_shift
from rhopnn_scenes.scene.geometry import Spectrometer
from rhopnn_scenes.scene.regions import representative_regions
from rhopnn_scenes.scene.sample import FEWEST_SAMPLES, take_samples
from rhopnn_scenes.scene.scene import Scene

_SAMPLES = 14_000  # HS pixels
_FINE, _COARSE = 0.7, 2.0  # the detail between these two blurs has little noise and aliasing
_ALIKE = 0.7  # a band takes part if it correlates this well with a neighbour
_NEARLY_EQUAL, _MOST_MIXED = 0.95, 24
_SMALLEST_HS, _SMALLEST_PAN = 0.12, 0.3  # a smaller shift, in each image's pixels, costs little
_PIXELS_PER_SAMPLE = 12  # neighbouring pixels of such detail are not independent
_SMALLEST_GROUP = 0.08  # of the bands; a few noisy ones can seem shifted by chance
_MOST_GROUPS, _DIRECTIONS = 4, 5
_TRUSTED_MISFIT, _FEWEST_AGAINST_GUIDE = 0.3, 8


def find_spectrometers(scene: Scene) -> tuple[Spectrometer, ...] | None:
    """Groups that may be shifted, whose offsets count from the first. It is empty if the bands
    agree, and None if too little ground is clear to tell."""
    good = [index for index, band in enumerate(scene.hs.bands) if band.good]
    if len(good) < 4:
        return ()
    indexes, tiles, usable = _sample(scene, good)
    if usable.sum() < FEWEST_SAMPLES:
        return None
    if len(indexes) < 4:
        return ()
    groups, doubts = _groups(tiles, usable, _smallest(scene) / scene.ratio)
    if len(groups) > 1:
        (first, origin), others = groups[0], groups[1:_MOST_GROUPS]
        members, offsets = [first, *(rows for rows, _ in others)], [np.zeros(2)]
        offsets += [_refined(tiles[first], tiles[rows], usable, at - origin) for rows, at in others]
    else:
        members = _between_breaks(groups[0][0], doubts) if groups else []
        offsets = [np.zeros(2)] * len(members)
    if len(members) < 2:
        return ()
    owners = {row: n for n, rows in enumerate(members) for row in rows}
    # A band that could not be measured goes with the nearest one that could.
    measured, owner = np.array(indexes)[list(owners)], np.array(list(owners.values()))
    group_of = owner[abs(np.arange(scene.hs.count)[:, None] - measured).argmin(axis=1)]
    to_guide = scene.warped_sampling.placement.matrix
    return tuple(
        Spectrometer(tuple(np.flatnonzero(group_of == n).tolist()), tuple((to_guide @ at).tolist()))
        for n, at in enumerate(offsets)
    )


def place_spectrometers(scene: Scene, fit_gain: bool) -> Scene:
    """The scene with a shift for each group that `find_spectrometers` proposed.

    The group that explains the guide best is placed against it, and the others follow. Shadows can
    make bands far apart in the spectrum seem shifted, so the guide overrules a group's offset if
    that group explains it well too. Groups that end up in one place become one.
    """
    alone = [Spectrometer(one.bands, (0.0, 0.0)) for one in scene.geometry.spectrometers]
    fits = [measure_shift(scene.with_geometry(spectrometers=(one,)), fit_gain) for one in alone]
    order, smallest = np.argsort([fit.misfit for fit in fits], kind="stable"), _smallest(scene)
    offsets, best = np.array([one.offset for one in scene.geometry.spectrometers]), fits[order[0]]
    groups: list[tuple[list[int], np.ndarray]] = []
    for n in order:
        offset, by_guide = offsets[n] - offsets[order[0]], np.subtract(fits[n].fitted, best.fitted)
        doubt = max(smallest / 2, 3 * np.hypot(fits[n].error, best.error))
        size, disagreement = np.hypot(*by_guide), np.hypot(*(offset - by_guide))
        if fits[n].misfit < _TRUSTED_MISFIT and disagreement >= min(doubt, size):
            offset = by_guide * (size > doubt)
        shift = best.shift + offset
        if same := [bands for bands, other in groups if np.hypot(*(shift - other)) < smallest]:
            same[0].extend(alone[n].bands)
        else:
            groups.append((list(alone[n].bands), shift))
    sizes = [len(bands) for bands, _ in groups]
    mean = np.average([shift for _, shift in groups], axis=0, weights=sizes).round(3)
    placed = tuple(
        Spectrometer(tuple(sorted(bands)), tuple((shift - mean).round(3).tolist()))
        for bands, shift in groups
    )
    return scene.with_geometry(
        shift=tuple(mean.tolist()),
        **best.of_the_gain,
        spectrometers=placed if len(placed) > 1 else (),
    )


def _smallest(scene: Scene) -> float:
    """The least shift that is worth modelling, in guide pixels."""
    return max(_SMALLEST_HS * scene.ratio, _SMALLEST_PAN)


def _sample(scene: Scene, good: Sequence[int]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The bands that are mostly valid, their detail as (bands, rows, columns), and where that can
    be used. The regions of a large scene lie side by side."""
    regions = representative_regions(replace(scene, indexes=tuple(good)))
    windows = [region.hs_window for region in regions]
    sides = [min(window[axis].stop - window[axis].start for window in windows) for axis in (0, 1)]
    height = min(sides[0], round((_SAMPLES / len(windows)) ** 0.5))
    sides = [height, min(sides[1], _SAMPLES // len(windows) // height)]
    middles = []
    for window in windows:
        starts = [(span.start + span.stop - n) // 2 for span, n in zip(window, sides, strict=True)]
        rows, columns = (slice(start, start + n) for start, n in zip(starts, sides, strict=True))
        middles.append((rows, columns))
    samples = take_samples(regions, good, [None] * len(regions), middles)
    usable = np.hstack([sample.inside(3, "spectrometers") for sample in samples]) > 0.3
    known = np.hstack([sample.weights for sample in samples]) > 0
    fine, coarse = blur(known.shape, _FINE), blur(known.shape, _COARSE)
    indexes, tiles = [], []
    for row, index in enumerate(samples[0].indexes) if usable.any() else ():
        values = np.hstack([s.images[row] * s.deviations[row] + s.means[row] for s in samples])
        image = fill_gaps(standardise(values, known)[0], known)
        detail = fine(image) - coarse(image)
        if size := detail[usable].std():
            indexes.append(index)
            tiles.append(detail / size)
    return indexes, np.array(tiles), usable


def _groups(
    tiles: np.ndarray, usable: np.ndarray, smallest: float
) -> tuple[list[tuple[list[int], np.ndarray]], np.ndarray]:
    """Each group's rows of `tiles` and its rough position, from the jumps between neighbours. Also,
    for each row, how large a jump before it could go unseen, in units of `smallest`."""
    flat = tiles[:, usable]
    alike = abs(np.einsum("ij,ij->i", flat[:-1], flat[1:])) > _ALIKE * flat.shape[1]
    rows = np.flatnonzero(np.r_[alike, False] | np.r_[False, alike]).tolist()
    groups, position = [(rows[:1], np.zeros(2))], np.zeros(2)
    members, doubts = groups[0][0], np.zeros(len(tiles))
    for row in rows[1:]:
        jump, unseen = _jump(_imitation(tiles, members, row, usable), tiles[row], usable)
        doubts[row] = unseen / smallest
        position = position + (jump if np.hypot(*jump) > 0.7 * smallest else 0)
        # Where two spectrometers overlap, their bands alternate.
        reach = max(smallest / 2, 0.3 * np.hypot(*jump))
        near = [group for group in groups if np.hypot(*(group[1] - position)) < reach]
        groups += [] if near else [([], position)]
        members, position = near[0] if near else groups[-1]
        members.append(row)
    fewest = max(2, _SMALLEST_GROUP * len(rows))
    large = [group for group in groups if len(group[0]) >= fewest]
    return sorted(large, key=lambda group: -len(group[0])), doubts


def _between_breaks(rows: list[int], doubts: np.ndarray) -> list[list[int]]:
    """`rows`, cut where neighbours are too unlike to show a shift. There the guide has to tell."""
    cuts, fewest = [0, len(rows)], max(_FEWEST_AGAINST_GUIDE, _SMALLEST_GROUP * len(rows))
    for cut in np.argsort(-doubts[rows]).tolist():
        apart = all(abs(cut - other) >= fewest for other in cuts)
        if apart and doubts[rows[cut]] > 1 and len(cuts) <= _MOST_GROUPS:
            cuts.append(cut)
    return [rows[start:stop] for start, stop in pairwise(sorted(cuts))]


def _imitation(tiles: np.ndarray, members: list[int], row: int, usable: np.ndarray) -> np.ndarray:
    """The last of a group's bands. If the band `row` is unlike it, as across a water vapour
    absorption, the mix of the group's bands that is most like that band."""
    last, wanted = tiles[members[-1]], tiles[row][usable]
    if abs(last[usable] @ wanted) > _NEARLY_EQUAL * len(wanted) or len(members) < 2:
        return last
    images = _leading(tiles[members[:: -(-len(members) // _MOST_MIXED)]], usable)
    mix = regress(images, tiles[row][None], usable)[0]
    imitation = mixed(mix, images)
    return imitation / (imitation[usable].std() or 1)


def _jump(before: np.ndarray, after: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, float]:
    """How far beyond `before` the band `after` sees the ground, or 0 without clear evidence, and
    the least jump that would be clear."""
    after = after * np.sign(before[usable] @ after[usable])
    slopes = np.array([slope[usable] for slope in np.gradient(before + after)], float) / 2
    change = (after - before)[usable]
    inverse = np.linalg.pinv(slopes @ slopes.T)
    jump = inverse @ (slopes @ change)
    variance = np.mean(np.square(change - jump @ slopes)) * _PIXELS_PER_SAMPLE
    clear = 3 * np.sqrt(variance * np.diag(inverse))
    return jump if (abs(jump) > clear).any() else np.zeros(2), float(clear.max())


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
    variances, axes = principal_axes(flat @ flat.T)
    return mixed(axes[variances > 1e-6 * variances[0]][:_DIRECTIONS], tiles)
