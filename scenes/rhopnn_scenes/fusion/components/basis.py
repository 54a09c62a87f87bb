"""Finds the few spectral directions that hold a cube's detail, in order of signal over noise.

This is a minimum noise fraction transform (Green et al. 1988) of the cube's high-pass detail,
estimated on a bounded sample of the scene.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rhopnn_scenes.fusion.components.noise import DETAIL_REACH, noise_by_regression, noise_by_scale
from rhopnn_scenes.fusion.components.stripes import Stripes, find_stripes
from rhopnn_scenes.image.regression import moments
from rhopnn_scenes.scene.regions import representative_regions
from rhopnn_scenes.scene.sample import Sample, take_samples
from rhopnn_scenes.scene.scene import Scene

MOST_COMPONENTS = 8  # that `auto` takes under a PAN
_MORE_PER_SPECTROMETER, _MORE_FOR_A_GUIDE = 4, 8
_ALWAYS_LEADING, _LEADING_SHARE = 3, 0.007  # components; a share of the detail that all hold
_NOISE_FLOOR = 0.05  # of a band's detail; without it the cleanest bands would take every component
_SMALLEST_SHARE = 1e-3  # of the first component's variance, under a PAN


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
    spectrometers: tuple[int, ...] = ()  # for each component, the one whose bands it is made of
    in_units_of_noise: bool = False  # with few bands, `units` are the sizes of their detail
    redundancy: float = 1.0  # how many neighbouring bands share their noise
    stripes: Mapping[int, Stripes] = field(default_factory=dict)  # by index into the cube

    @property
    def count(self) -> int:
        return self.axes.shape[1]

    @property
    def leading(self) -> int:
        """How many of the first components the network pays on. The others are mostly noise, or too
        weak for its correction to show."""
        strong = np.count_nonzero(self.shares >= _LEADING_SHARE * self.shares.sum())
        return min(max(int(strong), _ALWAYS_LEADING), self.count)

    @property
    def unmixing(self) -> np.ndarray:
        return self.axes.T / self.units

    @property
    def component_noise(self) -> np.ndarray:
        return np.linalg.norm(self.unmixing * self.noise, axis=1) * self.redundancy**0.5


def components_for(guide_bands: int, spectrometers: int) -> int:
    """The most that `auto` takes. Each band of the guide can sharpen what the others cannot."""
    for_guide = min(guide_bands - 1, _MORE_FOR_A_GUIDE)
    return MOST_COMPONENTS + for_guide + _MORE_PER_SPECTROMETER * (spectrometers - 1)


def most_components(scene: Scene) -> int:
    return components_for(scene.guide.count, len(scene.by_spectrometer))


def find_basis(scene: Scene, count: int | None = None) -> Basis:
    """Uses every good band of the cube, chosen or not. Without `count`, the data decide it."""
    good = tuple(index for index, band in enumerate(scene.hs.bands) if band.good)
    regions, samples = _sampled(scene, good) if good else ([], [])
    total = sum(float(sample.weights.sum()) for sample in samples)
    varying = np.flatnonzero(sum(sample.deviations for sample in samples))
    if not len(varying):
        empty, none = np.empty(0), np.empty((0, 0))
        return Basis((), empty, empty, none, empty, none, empty)
    means, spread, gram = _pooled(samples, total)
    means, spread, gram = means[varying], *(x[np.ix_(varying, varying)] for x in (spread, gram))
    gram[np.diag_indices(len(gram))] += 1e-12 * np.diag(spread) + 1e-300

    members = tuple(samples[0].indexes[row] for row in varying)
    owners = np.array([*map(replace(scene, indexes=members).spectrometer_of, range(len(members)))])
    (noise, redundancy), sizes = noise_by_regression(gram, total), np.sqrt(np.diag(gram))
    units = np.hypot(noise, _NOISE_FLOOR * sizes) if noise.any() else sizes
    variances, axes, owners = _directions(gram / np.outer(units, units), owners)
    rank = int((variances > 1e-9 * variances[0]).sum())
    smallest = _SMALLEST_SHARE / scene.guide.count**2
    most = most_components(scene)
    count = count or min(
        _useful_count(variances, total, redundancy * bool(noise.any()), smallest), most
    )
    # Without a component of its own, a spectrometer's bands would only be interpolated.
    firsts = np.unique(owners[:rank], return_index=True)[1]
    kept = np.union1d(np.arange(min(count, rank)), firsts)
    axes = axes[:, kept] * np.where(axes[:, kept].sum(axis=0) < 0, -1, 1)
    unmixing = axes.T / units
    return Basis(
        members,
        means,
        units,
        axes,
        noise if noise.any() else noise_by_scale(regions, members),
        unmixing @ spread @ unmixing.T,
        variances[kept] / variances.sum(),
        tuple(owners[kept].tolist()),
        in_units_of_noise=bool(noise.any()),
        redundancy=redundancy,
        stripes=find_stripes(samples, varying, gram) if noise.any() else {},
    )


def _sampled(scene: Scene, indexes: tuple[int, ...]) -> tuple[list[Scene], list[Sample]]:
    """Of the clear ground, or of all ground if none of it is clear."""
    regions = representative_regions(replace(scene, indexes=indexes))
    if all(region.excluded().all() for region in regions):
        regions = [replace(region, trouble=None) for region in regions]
    windows = [region.hs_window for region in regions]
    return regions, take_samples(regions, indexes, [None] * len(regions), windows)


def _pooled(samples: list[Sample], total: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over all regions, in the bands' own units: the means, the covariance, and the covariance of
    the detail."""
    shares = [float(sample.weights.sum()) / total for sample in samples]
    means = np.average(
        [s.means + s.deviations * s.centres for s in samples], axis=0, weights=shares
    )
    spread, gram = np.zeros((2, len(means), len(means)))
    for sample, share in zip(samples, shares, strict=True):
        scales, away = (
            np.outer(sample.deviations, sample.deviations),
            sample.means + sample.deviations * sample.centres - means,
        )
        details = np.array([sample.detail(image, DETAIL_REACH) for image in sample.images])
        spread += share * (
            scales * moments(sample.images, sample.weights, sample.centres) + np.outer(away, away)
        )
        gram += share * scales * moments(details, sample.weights)
    return means, spread, gram


def _directions(gram: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues from the largest down, with their vectors and owners. Bands that are shifted
    against each other must not be added up, so no vector spans two spectrometers."""
    variances, axes = np.empty(len(gram)), np.zeros_like(gram)
    for owner in np.unique(owners):
        own = np.flatnonzero(owners == owner)
        variances[own], axes[np.ix_(own, own)] = np.linalg.eigh(gram[np.ix_(own, own)])
    order = np.argsort(-variances, kind="stable")
    return variances[order], axes[:, order], owners[order]


def _useful_count(
    variances: np.ndarray, samples: float, noise_variance: float, smallest: float
) -> int:
    """`noise_variance` is that of noise in any one direction, or 0 if it is unknown."""
    # Noise alone gives variances up to this edge (Marchenko and Pastur 1967).
    edge = noise_variance * (1 + np.sqrt(len(variances) / (noise_variance or 1) / samples)) ** 2
    useful = variances > max(2 * edge, smallest * variances[0])
    return max(int(useful.sum()), 1)
