"""Q2^n (Garzelli and Nencini 2009): the quality index of spectra taken as hypercomplex numbers."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from rhopnn_runtime.image.windows import Window, shape_of, tiles
from rhopnn_scenes.image.filters import mirrored
from rhopnn_scenes.image.raster import Raster

BLOCK = 32
_VALUES_PER_READ = 12_000_000


def tile_side(bands: int) -> int:
    """Whole blocks, and few enough that all bands of a tile fit in memory."""
    return max(int((_VALUES_PER_READ / bands) ** 0.5) // BLOCK, 1) * BLOCK


@cache
def _signs(size: int) -> np.ndarray:
    """Unit i times the conjugate of unit j is signs[i, j] times unit i ^ j."""
    signs = np.ones((1, 1))
    while len(signs) < size:
        conjugate = np.r_[1, -np.ones(len(signs) - 1)]
        # Cayley-Dickson: (a, b)(c, d) = (ac - d* b, da + b c*).
        signs = np.block([[signs, signs.T], [signs * conjugate, -signs.T * conjugate]])
    return signs * np.r_[1, -np.ones(size - 1)]


def block_quality(reference: np.ndarray, image: np.ndarray) -> float:
    """For two (bands, pixels) blocks."""
    bands, pixels = reference.shape
    size = 1 << (bands - 1).bit_length()
    means = [x.mean(axis=1, keepdims=True, dtype=np.float64) for x in (reference, image)]
    a, b = (
        (x - mean).astype(np.float32) for x, mean in zip((reference, image), means, strict=True)
    )
    spread, other = (np.sqrt(np.einsum("ij,ij->i", x, x) / (pixels - 1))[:, None] for x in (a, b))
    spread = np.where(spread > 0, spread, np.where(other > 0, other, 1))
    a /= spread
    b /= spread
    # Scaled as (x - mean) / spread + 1, the reference's means are 1, as are the padding bands'.
    norm = np.sqrt(np.square((means[1] - means[0]) / spread + 1).sum() + size - bands)
    mean_term = 2 * np.sqrt(size) * norm / (size + norm**2)
    variances = float(np.vdot(a, a) + np.vdot(b, b))
    if variances == 0:
        return float(mean_term)
    # The product is bilinear, so its mean over the block comes from one matrix product.
    units = np.arange(bands)
    terms = (a @ b.T) * _signs(size)[:bands, :bands]
    covariance = np.bincount((units[:, None] ^ units).ravel(), terms.ravel())
    return float(mean_term * 2 * np.linalg.norm(covariance) / variances)


def padded_tiles(
    rasters: Sequence[Raster], bands: Sequence[int], area: Window
) -> Iterator[tuple[Window, list[np.ndarray], np.ndarray]]:
    """Tiles of whole blocks, mirrored beyond the right and bottom of the area. Yields the part
    that is not mirrored, each raster's values, and where they are all valid."""
    shape = shape_of(area)
    for tile in tiles(shape, tile_side(len(bands))):
        rows, columns = (
            outer.start + mirrored(np.arange(span.start, -(-span.stop // BLOCK) * BLOCK), size)
            for span, size, outer in zip(tile, shape, area, strict=True)
        )
        window = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        read = [raster.read(bands, window) for raster in rasters]
        arrays = [*(values for values, _ in read), np.logical_and.reduce([v for _, v in read])]
        if shape_of(tile) != (len(rows), len(columns)):
            arrays = [x.take(rows - rows.min(), 1).take(columns - columns.min(), 2) for x in arrays]
        height, width = shape_of(tile)
        yield (slice(0, height), slice(0, width)), arrays[:-1], arrays[-1]


def block_qualities(reference: np.ndarray, image: np.ndarray, valid: np.ndarray) -> list[float]:
    """Of the blocks in a tile that are at least half valid."""
    qualities = []
    for block in tiles(valid.shape, BLOCK):
        used = valid[block].ravel()
        if used.mean() >= 0.5:
            a, b = (x[:, block[0], block[1]].reshape(len(x), -1) for x in (reference, image))
            qualities.append(
                block_quality(a, b) if used.all() else block_quality(a[:, used], b[:, used])
            )
    return qualities


def q2n(reference: Raster, image: Raster, bands: Sequence[int], area: Window) -> float | None:
    qualities = [
        quality
        for _, (a, b), valid in padded_tiles((reference, image), bands, area)
        for quality in block_qualities(a, b, np.asarray(valid.all(axis=0)))
    ]
    return float(np.mean(qualities)) if qualities else None
