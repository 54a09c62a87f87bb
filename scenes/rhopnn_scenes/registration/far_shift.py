"""Finds a shift of many HS pixels, as between two sensors whose georeferencing is independent."""

from collections.abc import Sequence

import numpy as np

from rhopnn_scenes.scene.geometry import LONGEST_SHIFT

_STANDS_OUT = 3  # how much higher the best correlation must be than any away from it


def far_shift(regions: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray | None:
    """In whole HS pixels, or None without a clear answer.

    Each region holds the reduced guide's detail, and a stack of uncorrelated images that span the
    bands' detail, each of norm 1.
    """
    steps = np.arange(-LONGEST_SHIFT, LONGEST_SHIFT + 1)
    explained = np.zeros((len(steps), len(steps)))
    for guide, bands in regions:
        padded = [size + 2 * LONGEST_SHIFT for size in guide.shape]
        spectra = np.fft.rfft2(guide, padded) * np.fft.rfft2(bands, padded).conj()
        products = np.fft.irfft2(spectra, padded)[:, steps][:, :, steps]
        explained += np.square(products).sum(axis=0) / (np.square(guide).sum() + 1e-300)
    best = steps[list(np.unravel_index(explained.argmax(), explained.shape))]
    away = np.hypot(*np.ix_(steps - best[0], steps - best[1])) > 2.5
    return best if explained.max() > _STANDS_OUT * explained[away].max() else None
