"""e_b, the spatial loss, D_ρ, D_λ and D_S: how a sharpened cube agrees with its own inputs."""

import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles, whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.methods.baselines import INTERPOLATION
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand, Standardised
from rhopnn_scenes.image.correlation import correlation_on
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.quality.published_mtf import PublishedReduction
from rhopnn_scenes.quality.q2n import q2n, tile_side
from rhopnn_scenes.scene.scene import Scene


class BandScore(NamedTuple):
    e: float | None
    spatial_loss: float | None
    d_rho: float | None
    flag: str | None
    pixels: float
    possible: float  # the pixels that the inputs would let it have
    e_plain: float | None = None
    unit: float = 0  # of e, in stored units


class BandScorer:
    """Goes through the bands once, and keeps their reductions in a scratch file for D_λ."""

    def __init__(self, fused: Raster, scene: Scene, pool: ThreadPoolExecutor) -> None:
        self._fused, self._scene = fused, scene
        self._pool, self._models = (
            pool,
            Model.for_spectrometers(scene, INTERPOLATION, HostArrays(pool)),
        )
        self._reductions = [PublishedReduction(model.sampling) for model in self._models]
        self._scratch = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)

    def close(self) -> None:
        self._scratch.close()

    def __iter__(self) -> Iterator[BandScore]:
        scene, fused = self._scene, self._fused
        bands = zip(
            scene.bands,
            fused.bands,
            scene.read_bands(),
            fused.read_bands(range(fused.count)),
            strict=True,
        )
        for position, (given, made, low, (values, shown)) in enumerate(bands):
            number = scene.spectrometer_of(position)
            self._model, self._reduce = self._models[number], self._reductions[number]
            band = self._model.prepare(Standardised.of(*low), given.good, shown)
            footprint, possible = band.footprint, self._model.footprint_of(low[1]).pixels
            # To the HS's stored units, and on to working values.
            level = (band.level * given.scale + given.offset - made.offset) / made.scale
            image = np.zeros(values.shape, np.float32)
            np.subtract(
                values,
                level,
                out=image,
                where=footprint.valid > 0,
                dtype=np.float64,
                casting="unsafe",
            )
            image *= made.scale / given.scale / band.scale
            self._keep_reduction(band, image)
            if not band.deviation:
                yield BandScore(None, None, None, band.flag, footprint.pixels, possible)
                continue
            reduced = self._model.arrays.filter(self._model.scene.sensor.down, image)
            residuals = (footprint.residual(band.low, reduced, stated) for stated in (False, True))
            e, e_plain = (size / band.exp_error for size in footprint.means(*residuals, sizes=True))
            e = min(e, e_plain)  # a band that the scatter does not suit is held without it
            losses = self._spatial_loss(band, image), self._d_rho(band, image)
            unit = band.exp_error * band.scale
            yield BandScore(e, *losses, band.flag, footprint.pixels, possible, e_plain, unit)

    def _keep_reduction(self, band: PreparedBand, image: np.ndarray) -> None:
        footprint, reduce = band.footprint, self._reduce
        coverage = reduce.gain if footprint.pixels == image.size else reduce(footprint.valid)
        reduced = (
            reduce(image) / np.maximum(coverage, 1e-6) * band.scale + band.level
        ) * reduce.gain
        self._scratch.write(
            np.where(footprint.measured > 0, reduced, np.nan).astype(np.float32).tobytes()
        )

    def _spatial_loss(self, band: PreparedBand, image: np.ndarray) -> float:
        return 1 - self._mean_correlation(band, image, np.abs, None)

    def _d_rho(self, band: PreparedBand, image: np.ndarray) -> float:
        """The mean of 1 - ρ, with the published zero padding, which needs the images' true zero."""
        guide = self._model.guide
        zeros = -band.level / band.scale, -guide.mean / (guide.deviation or 1)
        return 1 - self._mean_correlation(band, image, np.positive, zeros)

    def _mean_correlation(
        self, band: PreparedBand, image: np.ndarray, of: np.ufunc, zeros: tuple[float, float] | None
    ) -> float:
        model, size = self._model, self._model.sampling.correlation_window
        valid, floors = band.footprint.valid, model.correlation_floors(band)

        def total(tile: Window) -> float:
            return float(
                of(
                    correlation_on(tile, image, model.guide.mean_band, valid, size, floors, zeros)
                ).sum()
            )

        return sum(self._pool.map(total, band.footprint.tiles)) / band.footprint.pixels

    def d_lambda(self, bands: Sequence[int]) -> float | None:
        """1 - Q2^n of the reduced cube against the HS."""
        hs = self._scene.hs.select(self._scene.indexes).crop(self._scene.hs_window)
        self._scratch.flush()

        def read(indexes: Sequence[int], window: Window) -> np.ndarray:
            cube = np.memmap(self._scratch, np.float32, "r", shape=(hs.count, *hs.shape))
            return np.array(cube[(list(indexes), *window)])

        reduced = replace(hs, dtype=np.dtype(np.float32), reader=read, nodata=None)
        quality = q2n(hs, reduced, bands, whole(hs.shape))
        return None if quality is None else 1 - quality


def d_s(fused: Raster, guide: Raster, bands: Sequence[int]) -> float | None:
    """The share of the guide's variance that a regression on all bands leaves, with no
    intercept."""
    # Rows and columns: the bands, the guide, and a constant that gives the means.
    gram = np.zeros((len(bands) + 2,) * 2)
    for tile in tiles(fused.shape, tile_side(len(bands))):
        (values, valid), (guide_values, guide_valid) = (
            fused.read(bands, tile),
            guide.read([0], tile),
        )
        used = (valid.all(axis=0) & guide_valid[0]).ravel()
        stacked = np.concatenate([values, guide_values, guide_valid], dtype=np.float64).reshape(
            len(gram), -1
        )
        stacked = stacked if used.all() else stacked[:, used]
        gram += stacked @ stacked.T
    if not gram[-1, -1]:
        return None
    covariance = gram / gram[-1, -1] - np.outer(gram[-1], gram[-1]) / gram[-1, -1] ** 2
    norms = np.sqrt(np.diag(gram)[:-2]) + 1e-300
    scaled = gram[:-2, :-2] / norms / norms[:, None]
    weights = np.linalg.lstsq(scaled, gram[:-2, -2] / norms, rcond=1e-14)[0] / norms
    residual = np.r_[-weights, 1, 0]
    variance = covariance[-2, -2]
    return float(max(residual @ covariance @ residual, 0) / variance) if variance > 0 else None
