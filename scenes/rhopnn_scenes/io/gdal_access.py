"""Calls into GDAL safely: from one thread at a time, with a small cache, and no silent damage."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio import warp
from rasterio.errors import NotGeoreferencedWarning
from rasterio.transform import AffineTransformer

from rhopnn_scenes.image.raster import Raster

_LOCK = threading.RLock()
_CACHE_BYTES = 32 << 20


@contextmanager
def gdal(more_cache: int = 0) -> Iterator[None]:
    """Surrounds all GDAL calls. Its block cache is shared between threads, and by default would
    grow to a twentieth of the machine's memory."""
    with _LOCK, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES + more_cache):
        yield


def open_dataset(path: str | Path, mode: str = "r", **options: object) -> rasterio.DatasetReader:
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **options)


@contextmanager
def strictly() -> Iterator[None]:
    """Of a TIFF that was cut within its tags, GDAL only warns, and drops the georeferencing."""
    damage: list[str] = []

    def watch(record: logging.LogRecord) -> bool:
        if "IO error" in record.getMessage():
            damage.append(record.getMessage())
        return True

    log = logging.getLogger("rasterio._env")
    log.addFilter(watch)
    try:
        yield
    finally:
        log.removeFilter(watch)
    if damage:
        raise OSError(damage[0])


def same_crs(a: Raster, b: Raster) -> bool:
    """Whether two map grids use one CRS, however it is spelled, or one of them names none."""
    if not (a.crs and b.crs and a.transform) or a.crs == b.crs:
        return True
    corners = AffineTransformer(a.transform).xy([0, a.shape[0]], [0, a.shape[1]])
    try:
        with gdal():
            moved = np.subtract(warp.transform(a.crs, b.crs, *corners), corners)
    except Exception:  # GDAL's errors share no public base
        return False
    return bool(abs(moved).max() < 0.01 * abs(a.transform.determinant) ** 0.5)
