"""Reads a compact output with rhopnn's own kernels, many times faster than GDAL does."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from rasterio.windows import Window as GdalWindow

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Window, shape_of, tiles
from rhopnn_runtime.system import usable_threads
from rhopnn_scenes.image.filters import Filter, lanczos
from rhopnn_scenes.image.mixture import Mixture
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.compact.formula import LOBES, REMAINDERS, SUMS, Formula
from rhopnn_scenes.io.compact.parsing import Contents, parts_folder, read_contents
from rhopnn_scenes.io.gdal_access import gdal, open_dataset

_TILE = 240, 608


def with_own_reader(path: Path, raster: Raster) -> Raster:
    """`raster` is how GDAL opens the virtual raster at `path`. Any other one is left as it is."""
    if (folder := parts_folder(path.resolve())) is None:
        return raster
    _require(path, folder, [SUMS])
    with reading(path, "a compact output"):
        contents = read_contents(path, folder, raster)
    raster = replace(raster, files=(path, *sorted(folder.iterdir())))
    if contents is None:
        return raster
    _require(path, folder, [REMAINDERS, *(n for one in contents.formulas for n in one.files)])
    return replace(raster, reader=_Reader(contents, raster), nodata=raster.declared_nodata)


def _require(path: Path, folder: Path, names: Sequence[str]) -> None:
    for name in dict.fromkeys(names):
        if not (folder / name).is_file():
            raise InputError(
                f"{path}: lacks its part {folder.name}/{name}; keep that folder beside it"
            )


class _Reader:
    def __init__(self, contents: Contents, header: Raster) -> None:
        (self._folder, self._formulas), self._header = contents, header
        # Bands are mostly read one after another, so the last window's sharp images are kept.
        self._window: Window | None = None
        self._held: dict[str, np.ndarray] = {}
        self._mask_name: str | None = None
        self._lock = threading.Lock()

    def __call__(self, indexes: Sequence[int], window: Window) -> np.ndarray:
        pixels = np.empty((len(indexes), *shape_of(window)), self._header.dtype)
        windows = tiles(shape_of(window), _TILE)
        with ThreadPoolExecutor(usable_threads()) as pool:
            for index, band in zip(indexes, pixels, strict=True):
                formula = self._formulas[index]
                images, mask = self._images(formula, window)
                render = partial(_render, self._mixture(index, window, images), band, mask)
                list((pool.map if len(windows) > 1 else map)(render, windows))
        return pixels

    def _images(
        self, formula: Formula, window: Window
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        with self._lock:
            if window != self._window:
                self._window, self._held = window, {}
            if formula.mask != self._mask_name:
                self._held.pop(self._mask_name or "", None)
                self._mask_name = formula.mask
            for name in set(formula.files) - set(self._held):
                self._held[name] = self._read(name, 1, window)
            return [self._held[name] for name, _ in formula.terms], self._held.get(
                formula.mask or ""
            )

    def _mixture(self, index: int, window: Window, images: list[np.ndarray]) -> Mixture:
        formula, header = self._formulas[index], self._header
        spans = tuple((span.start, span.stop) for span in window)
        up, needed = _interpolation(formula.corner, formula.steps, spans)
        remainder = self._read(REMAINDERS, index + 1, needed) * np.float32(formula.weight)
        encoding = Encoding(header.dtype, header.declared_nodata, formula.floor)
        weights = [weight for _, weight in formula.terms]
        return Mixture(up, remainder, images, weights, formula.offset, 1, encoding)

    def _read(self, name: str, band: int, window: Window) -> np.ndarray:
        with gdal(), open_dataset(self._folder / name, driver="GTiff") as dataset:
            return dataset.read(band, window=GdalWindow.from_slices(*window))


def _render(mixture: Mixture, pixels: np.ndarray, mask: np.ndarray | None, tile: Window) -> None:
    if mask is None or mask[tile].all():
        mixture.render(tile, pixels)
    elif mask[tile].any():
        mixture.render(tile, pixels, mask)
    else:
        pixels[tile] = mixture.encoding.fill


@lru_cache(4)
def _interpolation(
    corner: tuple[float, float], steps: tuple[float, float], spans: tuple[tuple[int, int], ...]
) -> tuple[Filter, Window]:
    """GDAL's, for a window of the output, and the window of the remainder that it takes."""
    axes, needed = [], []
    for start, step, span in zip(corner, steps, spans, strict=True):
        positions = start + (np.arange(*span) + 0.5) / step - 0.5
        first, last = int(positions[0]) + 1 - LOBES, int(positions[-1]) + LOBES
        axes.append(lanczos(positions - first, last + 1 - first, LOBES))
        needed.append(slice(first, last + 1))
    return Filter(*axes), (needed[0], needed[1])
