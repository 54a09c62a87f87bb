"""Chooses what a stream or a graph gives: some of a bundle's bands, or mixes of them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.text import ranges
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.io.tables import read_table
from rhopnn_scenes.opening.selection import at_wavelengths, ranges_in

_MOST_MIXES = 4096


def positions_of(
    bundle: Bundle,
    bands: str | Sequence[int] | None,
    wavelengths: str | Sequence[float] | None = None,
) -> list[int]:
    """Where the bands with these numbers lie in the bundle, in the cube's order."""
    held, name = [record.band for record in bundle.bands], bundle.path or "the bundle"
    wanted = held if bands is None else np.ravel(bands).tolist()
    if isinstance(bands, str):  # one past the last is enough to be refused
        pairs = np.minimum(ranges_in(bands, "--bands", "1-40,55"), max(held) + 1)
        wanted = [number for low, high in pairs.tolist() for number in np.arange(low, high + 1)]
    if not wanted or not set(wanted) <= set(held):
        raise InputError(f"{name} holds bands {ranges(held)}; choose --bands among those")
    positions = [held.index(number) for number in sorted(set(wanted))]
    if wavelengths is None:
        return positions
    known = [x.wavelength for x in bundle.bands]
    within = at_wavelengths(wavelengths, known)
    if not any(known):
        raise InputError(f"--wavelengths: {name} has no wavelengths; use --bands")
    if chosen := [n for n in positions if n in within]:
        return chosen
    raise InputError(f"the selection leaves no band of {name}; widen it")


def matrix_of(mixes: Any, bands: object = None) -> np.ndarray | None:
    """From an array, a .npy file, or a text with one row of numbers on each line."""
    if mixes is None:
        return None
    if bands is not None:
        raise InputError("mixes are given in place of bands; drop one of the two")
    name = mixes if isinstance(mixes, str | os.PathLike) else "mixes"
    if name is mixes:
        mixes = read_table(Path(mixes), "mixes")
    try:
        matrix = np.atleast_2d(np.asarray(mixes, float))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name}: is not rows of numbers that all have one length ({error})"
        ) from error
    if matrix.ndim != 2 or not 0 < len(matrix) <= _MOST_MIXES or not np.isfinite(matrix).all():
        raise InputError(
            f"{name}: must be a matrix of finite numbers, with 1 to {_MOST_MIXES} rows"
        )
    if not matrix.any(axis=1).all():
        raise InputError(f"{name}: row {matrix.any(axis=1).argmin() + 1} has only zeros; drop it")
    return matrix
