"""ERGAS, SAM and Q2^n against a truth, a tile at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.quality.q2n import block_qualities, padded_tiles

_CROP = (10, 11)  # the published convention: rows and columns [10:-11]


class TruthIndexes(NamedTuple):
    ergas: float | None = None
    sam: float | None = None  # degrees
    q2n: float | None = None


def truth_indexes(fused: Raster, truth: Raster, bands: Sequence[int], ratio: float) -> TruthIndexes:
    rows, columns = (
        slice(_CROP[0], size - _CROP[1]) if size > sum(_CROP) + 1 else slice(0, size)
        for size in fused.shape
    )
    squared_errors, sums, counts = np.zeros((3, len(bands)))
    angles, spectra, qualities = 0.0, 0, []
    for (ys, xs), (a, b), valid in padded_tiles((truth, fused), bands, (rows, columns)):
        whole_spectra = np.asarray(valid.all(axis=0))
        qualities += block_qualities(a, b, whole_spectra)
        products = np.zeros((3, ys.stop, xs.stop))
        for index, used in enumerate(valid[:, ys, xs]):
            x, y = (np.where(used, image[index, ys, xs], 0).astype(np.float64) for image in (a, b))
            squared_errors[index] += np.vdot(x - y, x - y)
            sums[index] += x.sum()
            counts[index] += np.count_nonzero(used)
            products += x * y, x * x, y * y
        norms = np.sqrt(products[1] * products[2])
        used = whole_spectra[ys, xs] & (norms > 0)
        angles += np.degrees(np.arccos((products[0][used] / norms[used]).clip(-1, 1))).sum()
        spectra += int(used.sum())
    has_mean = sums != 0
    relative = squared_errors[has_mean] * counts[has_mean] / sums[has_mean] ** 2
    return TruthIndexes(
        float(100 / ratio * np.sqrt(relative.mean())) if relative.size else None,
        float(angles / spectra) if spectra else None,
        float(np.mean(qualities)) if qualities else None,
    )
