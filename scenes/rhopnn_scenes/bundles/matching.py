"""Pairs a scene's bands with a bundle's, by wavelength where both have them."""

from collections.abc import Callable

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.text import ranges
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.scene.scene import Scene

_RATIO_TOLERANCE = 0.02
_TOLERANCE_NM = (5, 15)  # about one band spacing: PRISMA's centres move by 5 nm between products


def _distances(bundle: Bundle, scene: Scene) -> np.ndarray:
    """(scene bands, bundle bands): at most 1 where they may pair, and least for the best."""
    here = np.array([band.wavelength for band in scene.hs.bands], float)
    there = np.array([record.wavelength for record in bundle.bands], float)
    numbers = np.array([record.band for record in bundle.bands])
    other_number = np.arange(1, len(here) + 1)[:, None] != numbers
    if np.isnan(here).any() or np.isnan(there).any():
        if len(here) != bundle.source_bands:
            raise InputError(
                f"{bundle.path or 'the bundle'} was tuned on {bundle.source_bands} bands but "
                f"{scene.hs.name} has {len(here)}, and there are no wavelengths to match them by; "
                "add wavelengths to both, or tune a bundle on this cube"
            )
        return 2.0 * other_number
    spacing = np.median(np.diff(np.sort(here))) if len(here) > 1 else np.inf
    return abs(here[:, None] - there) / np.clip(spacing, *_TOLERANCE_NM) + 1e-9 * other_number


def tuned_subset(bundle: Bundle, scene: Scene) -> tuple[int, ...]:
    """The scene's bands that a bundle tuned on a subset was made for; otherwise all of them."""
    if len(bundle.bands) == bundle.source_bands:
        return scene.indexes
    distances, name = _distances(bundle, scene), bundle.path or "the bundle"
    found = distances.min(axis=0) <= 1
    chosen = tuple(sorted(set(distances.argmin(axis=0)[found].tolist())))
    if chosen and (others := sorted(set(scene.indexes) - set(chosen))):
        warn(
            f"band(s) {ranges(index + 1 for index in others)} of {scene.hs.name} are left out, "
            f"because {name} was tuned on a subset; choose the bands with --bands to silence this"
        )
    if chosen and len(chosen) < len(bundle.bands):
        lacking = [
            record.band for record, there in zip(bundle.bands, found, strict=True) if not there
        ]
        which = f"band(s) {ranges(lacking)}" if lacking else "some bands"
        warn(f"{scene.hs.name} has no match for {which} of {name}, so the output lacks them")
    return chosen or scene.indexes


def match_bands(bundle: Bundle, scene: Scene) -> list[int]:
    """For each chosen band of the scene, its position in the bundle."""
    name, ratio = bundle.path or "the bundle", scene.sampling.ratio
    if abs(ratio / bundle.ratio - 1) > _RATIO_TOLERANCE:
        raise InputError(
            f"{name} was tuned for a resolution ratio of {bundle.ratio:g} but {scene.hs.name} has "
            f"{ratio:g}; tune a bundle on this sensor"
        )
    distances = _distances(bundle, scene)[list(scene.indexes)]
    unmatched = np.array(scene.indexes)[distances.min(axis=1) > 1] + 1
    if unmatched.size:
        raise InputError(
            f"{name} has no weights for band(s) {ranges(unmatched.tolist())} of {scene.hs.name}; "
            "leave them out with --bands, or tune a bundle on this sensor"
        )
    return distances.argmin(axis=1).tolist()


def matched_weights(
    bundle: Bundle, positions: list[int], rolled: bool
) -> Callable[[int], Weights | None]:
    """Gives the weights for a component of the scene, or else for a band, by its position.

    Components are matched by their rank, and any beyond the bundle's take its last weights.
    `rolled` says whether tuning passed each band's weights on to the next.
    """
    if bundle.components:
        return lambda rank: bundle.image_weights(min(rank, len(bundle.components) - 1))
    if not rolled:  # a band that was not tuned holds the shipped weights
        return lambda index: bundle.weights(positions[index])
    # A band that was skipped holds the weights of the band before it, and the first bands none.
    first = next((i for i, record in enumerate(bundle.bands) if record.tuned), len(bundle.bands))
    return lambda index: bundle.weights(positions[index]) if positions[index] >= first else None
