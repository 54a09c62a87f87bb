"""The errors of several sharpened cubes against one truth, on the pixels that all of them have."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rhopnn_scenes.image.raster import Band, Raster

Errors = dict[str, float | None]


def band_errors(truth: Raster, cubes: Mapping[str, Raster]) -> Iterator[Errors]:
    """The RMS error of each band, in its stored units."""
    readers = (cube.read_bands(range(truth.count)) for cube in (truth, *cubes.values()))
    for bands in zip(*readers, strict=True):
        values, valid = map(np.array, zip(*bands, strict=True))
        yield _errors(cubes, values, np.logical_and.reduce(valid))


def index_errors(
    truth: Raster, cubes: Mapping[str, Raster], positions: Sequence[int], bands: Sequence[Band]
) -> Errors:
    """The same for the normalised difference of two bands, in their physical units."""
    read = (cube.read(positions) for cube in (truth, *cubes.values()))
    values, valid = map(np.array, zip(*read, strict=True))
    first, second = (
        np.maximum(values[:, n] * bands[at].scale + bands[at].offset, 0)
        for n, at in enumerate(positions)
    )
    sums = first + second
    shown = valid.all(axis=(0, 1)) & (sums[0] > 0)
    return _errors(cubes, (first - second) / np.where(sums > 0, sums, np.inf), shown)


def _errors(names: Mapping[str, Raster], images: np.ndarray, shown: np.ndarray) -> Errors:
    true, *made = images[:, shown].astype(float)
    return {
        name: float(np.sqrt(np.mean((one - true) ** 2))) if true.size else None
        for name, one in zip(names, made, strict=True)
    }
