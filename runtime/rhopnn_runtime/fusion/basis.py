"""Finds the few spectral directions that hold a cube's detail, in order of signal over noise.

This is a minimum noise fraction transform (Green et al. 1988) of the cube's high-pass detail,
estimated on a bounded sample of the scene.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rhopnn_runtime.fusion.noise import noise_by_regression, noise_by_scale
from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.image.windows import spans
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.regions import representative_regions

MOST_COMPONENTS = 8  # that `auto` takes
_MORE_PER_SPECTROMETER = 4
_DETAIL_REACH = 2.0  # HS pixels
_NOISE_FLOOR = 0.05  # of a band's detail; without it the cleanest bands would take every component
_SMALLEST_SHARE = 1e-3  # of the first component's variance
_SHARED_GROUND = 0.5
_COLUMNS_AT_ONCE = 1024


@dataclass(frozen=True)
class Basis:
    """The components are `unmixing @ (values - means)`, over the bands that are `members`."""

    members: tuple[int, ...]  # indexes into the cube, from 0
    means: np.ndarray
    units: np.ndarray  # what each member is divided by: its noise, above a floor
    axes: np.ndarray  # (members, components), orthonormal
    noise: np.ndarray  # each member's, as a standard deviation
    covariance: np.ndarray  # of the components
    shares: np.ndarray  # each component's share of the detail's variance, in `units`
    parts: tuple[int, ...] = ()  # for each component, the part of the scene that it is made of
    in_units_of_noise: bool = False  # with few bands, `units` are the sizes of their detail

    @property
    def count(self) -> int:
        return self.axes.shape[1]

    @property
    def unmixing(self) -> np.ndarray:
        return self.axes.T / self.units

    @property
    def component_noise(self) -> np.ndarray:
        return np.linalg.norm(self.unmixing * self.noise, axis=1)


def find_basis(scene: Scene, count: int | None = None) -> Basis:
    """Uses every good band of the cube, chosen or not. Without `count`, the data decide it."""
    good = tuple(index for index, band in enumerate(scene.hs.bands) if band.good)
    regions = representative_regions(replace(scene, indexes=good)) if good else []
    parts = [region.hs.read(good, region.hs_window) for region in regions]
    chosen = _members(parts)
    if not chosen:
        empty, none = np.empty(0), np.empty((0, 0))
        return Basis((), empty, empty, none, empty, none, empty)
    values, details = _samples([(values[chosen], valid[chosen]) for values, valid in parts])
    means, samples = values.mean(axis=1, dtype=float), values.shape[1]
    gram, spread = _moments(details, np.zeros_like(means)), _moments(values, means)
    gram[np.diag_indices(len(gram))] += 1e-12 * np.diag(spread) + 1e-300
    members = tuple(good[position] for position in chosen)
    owners = np.array(list(map(replace(scene, indexes=members).part_of, range(len(members)))))
    noise, sizes = noise_by_regression(gram, samples), np.sqrt(np.diag(gram))
    units = np.hypot(noise, _NOISE_FLOOR * sizes) if noise.any() else sizes
    variances, axes, parts_of_axes = _directions(gram / np.outer(units, units), owners)
    rank = int((variances > 1e-9 * variances[0]).sum())
    most = MOST_COMPONENTS + _MORE_PER_SPECTROMETER * (len(scene.parts) - 1)
    count = min(count or min(_useful_count(variances, samples, bool(noise.any())), most), rank)
    axes = axes[:, :count] * np.where(axes[:, :count].sum(axis=0) < 0, -1, 1)
    unmixing = axes.T / units
    return Basis(
        members,
        means,
        units,
        axes,
        noise if noise.any() else noise_by_scale(regions, members),
        unmixing @ spread @ unmixing.T,
        variances[:count] / variances.sum(),
        tuple(parts_of_axes[:count].tolist()),
        in_units_of_noise=bool(noise.any()),
    )


def _directions(gram: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues from the largest down, with their vectors and owners. Bands that are shifted
    against each other must not be added up, so no vector spans two spectrometers."""
    variances, axes = np.empty(len(gram)), np.zeros_like(gram)
    for owner in np.unique(owners):
        own = np.flatnonzero(owners == owner)
        variances[own], axes[np.ix_(own, own)] = np.linalg.eigh(gram[np.ix_(own, own)])
    order = np.argsort(-variances, kind="stable")
    return variances[order], axes[:, order], owners[order]


def _members(parts: list[tuple[np.ndarray, np.ndarray]]) -> list[int]:
    """The bands that vary, and that are valid together on at least half of the fullest's ground."""
    if not parts:
        return []
    values, valid = (np.hstack([p[i].reshape(len(p[i]), -1) for p in parts]) for i in (0, 1))
    known = (band if ok.all() else band[ok] for band, ok in zip(values, valid, strict=True))
    varying = [index for index, band in enumerate(known) if band.size and band.min() < band.max()]
    varying.sort(key=lambda index: -np.count_nonzero(valid[index]))
    shared, members = np.ones(valid.shape[1], bool), []
    fullest = np.count_nonzero(valid[varying[0]]) if varying else 0
    for index in varying:
        if np.count_nonzero(shared & valid[index]) >= _SHARED_GROUND * fullest:
            shared &= valid[index]
            members.append(index)
    return sorted(members)


def _samples(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Values and high-pass detail, each (bands, pixels), where all bands are valid."""
    masks = [np.asarray(valid.all(axis=0)) for _, valid in parts]
    ends = np.cumsum([0, *map(np.count_nonzero, masks)])
    samples = np.empty((len(parts[0][0]), ends[-1]), parts[0][0].dtype)
    details = np.empty(samples.shape, np.result_type(samples, np.float32))
    for (values, _), shared, (start, stop) in zip(parts, masks, pairwise(ends), strict=True):
        smooth = blur(shared.shape, _DETAIL_REACH)
        at = slice(None) if shared.all() else np.flatnonzero(shared)
        weights = smooth(shared.astype(np.float32))
        weights[~shared] = 1
        for row, band in enumerate(values):
            image, _, deviation = standardise(band, shared)
            samples[row, start:stop] = band.ravel()[at]
            details[row, start:stop] = (image - smooth(image) / weights).ravel()[at]
            details[row, start:stop] *= deviation
    return samples, details


def _moments(samples: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The mean products of the rows about `means`, in float64 and a few columns at a time."""
    total = np.zeros((len(samples), len(samples)))
    for columns in spans(samples.shape[1], _COLUMNS_AT_ONCE):
        centred = samples[:, columns] - means[:, None]
        total += centred @ centred.T
    return total / samples.shape[1]


def _useful_count(variances: np.ndarray, samples: int, noise_is_known: bool) -> int:
    # Noise alone gives variances up to this edge (Marchenko and Pastur 1967).
    edge = (1 + np.sqrt(len(variances) / samples)) ** 2 if noise_is_known else 0
    useful = variances > max(2 * edge, _SMALLEST_SHARE * variances[0])
    return max(int(useful.sum()), 1)
