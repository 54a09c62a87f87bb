"""Finds the few spectral directions that hold a cube's detail, in order of signal over noise.

This is a minimum noise fraction transform (Green et al. 1988) of the cube's high-pass detail,
estimated on a bounded sample of the scene.
"""

from dataclasses import dataclass, replace

import numpy as np

from rhopnn_runtime.fusion.noise import noise_by_regression, noise_by_scale
from rhopnn_runtime.image.filters import blur
from rhopnn_runtime.image.statistics import standardise
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.regions import representative_regions

MOST_COMPONENTS = 8  # that `auto` takes
_MORE_PER_SPECTROMETER = 4
_DETAIL_REACH = 2.0  # HS pixels
_NOISE_FLOOR = 0.05  # of a band's detail; without it the cleanest bands would take every component
_SMALLEST_SHARE = 1e-3  # of the first component's variance
_SHARED_GROUND = 0.5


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
    means, samples = values.mean(axis=1), values.shape[1]
    gram = details @ details.T / samples
    gram[np.diag_indices(len(gram))] += 1e-12 * values.var(axis=1) + 1e-300
    members = tuple(good[position] for position in chosen)
    owners = np.array(list(map(replace(scene, indexes=members).part_of, range(len(members)))))
    noise, sizes = noise_by_regression(gram, samples), np.sqrt(np.diag(gram))
    units = np.hypot(noise, _NOISE_FLOOR * sizes) if noise.any() else sizes
    variances, axes, parts_of_axes = _directions(gram / np.outer(units, units), owners)
    rank = int((variances > 1e-9 * variances[0]).sum())
    most = MOST_COMPONENTS + _MORE_PER_SPECTROMETER * (len(scene.parts) - 1)
    count = min(count or min(_useful_count(variances, samples, bool(noise.any())), most), rank)
    axes = axes[:, :count] * np.where(axes[:, :count].sum(axis=0) < 0, -1, 1)
    components = (axes.T / units) @ (values - means[:, None])
    return Basis(
        members,
        means,
        units,
        axes,
        noise if noise.any() else noise_by_scale(regions, members),
        components @ components.T / samples,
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
    varying = [
        i for i, ok in enumerate(valid) if ok.any() and values[i, ok].min() < values[i, ok].max()
    ]
    varying.sort(key=lambda index: -valid[index].sum())
    shared, members = np.ones(valid.shape[1], bool), []
    for index in varying:
        if (shared & valid[index]).sum() >= _SHARED_GROUND * valid[varying[0]].sum():
            shared &= valid[index]
            members.append(index)
    return sorted(members)


def _samples(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Values and high-pass detail, each (bands, pixels), where all bands are valid."""
    samples, details = [], []
    for values, valid in parts:
        shared = np.asarray(valid.all(axis=0))
        smooth = blur(shared.shape, _DETAIL_REACH)
        at = slice(None) if shared.all() else np.flatnonzero(shared)
        weights = smooth(shared.astype(np.float32))
        weights[~shared] = 1
        samples.append(values.reshape(len(values), -1)[:, at].astype(float))
        details.append(np.zeros_like(samples[-1]))
        for band, detail in zip(values, details[-1], strict=True):
            image, _, deviation = standardise(band, shared)
            detail[:] = (image - smooth(image) / weights).ravel()[at].astype(float) * deviation
    return np.hstack(samples), np.hstack(details)


def _useful_count(variances: np.ndarray, samples: int, noise_is_known: bool) -> int:
    # Noise alone gives variances up to this edge (Marchenko and Pastur 1967).
    edge = (1 + np.sqrt(len(variances) / samples)) ** 2 if noise_is_known else 0
    useful = variances > max(2 * edge, _SMALLEST_SHARE * variances[0])
    return max(int(useful.sum()), 1)
