"""Cuts a band's training patches from the scene's representative regions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rhopnn_runtime.fusion.arrays import HostArrays
from rhopnn_runtime.fusion.model import Model, PreparedBand
from rhopnn_runtime.fusion.recipes import LocalRegression
from rhopnn_runtime.image.filters import AxisFilter
from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_runtime.network.scaling import Scaling
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.regions import representative_regions
from rhopnn_train.losses.batch import Batch

_TILE = 256
_SEEN_SHARE = 0.99  # an HS pixel counts if this much of what it saw lies in the patch


class _Source(NamedTuple):
    model: Model
    band: PreparedBand
    gain: np.ndarray
    sign: np.ndarray
    exp_error: np.ndarray
    trusted_at: np.ndarray


class Regions:
    """The regions of one scene, which yield each band in turn."""

    def __init__(self, scene: Scene, scaling: Scaling) -> None:
        arrays = HostArrays()
        self._models = [
            Model(part, scaling, arrays, _TILE) for part in representative_regions(scene)
        ]
        self._regressions = [LocalRegression(model.guide, arrays) for model in self._models]
        self.area = sum(int(model.guide.valid.sum()) for model in self._models)

    def samples(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each band's values and validity in all regions, as two flat arrays."""
        good = [band.good for band in self._models[0].scene.bands]
        for usable, parts in zip(good, self._read(0), strict=True):
            values, valid = (np.concatenate([part[i].ravel() for part in parts]) for i in (0, 1))
            yield values, valid & usable

    def bands(self, first: int) -> Iterator["BandPatches"]:
        for parts in self._read(first):
            sources = []
            for model, regression, part in zip(self._models, self._regressions, parts, strict=True):
                band = model.prepare(*part)
                if not band.flag:
                    sources.append(_source(model, regression, band))
            yield BandPatches(sources)

    def _read(self, first: int) -> Iterator[Sequence[tuple[np.ndarray, np.ndarray]]]:
        return zip(*(model.scene.read_bands(first) for model in self._models), strict=True)


def _source(model: Model, regression: LocalRegression, band: PreparedBand) -> _Source:
    footprint, detail = band.footprint, regression.detail(band.low)
    gain = band.terms.gain
    if gain is None or not model.recipe.injects:  # then the terms hold no local gain
        gain = regression.gain(detail, footprint)
    energy = regression.moment(detail, detail, footprint)
    sign = gain * np.sqrt(regression.pan_energy(footprint) / (energy + 1e-30))
    exp_error = abs(model.sampling.round_trip(band.low) - band.low)
    return _Source(model, band, gain, sign, exp_error, np.flatnonzero(footprint.trusted > 0))


class BandPatches:
    def __init__(self, sources: list[_Source]) -> None:
        self._sources = sources

    def __bool__(self) -> bool:
        return bool(self._sources)

    def draw(self, random: np.random.Generator, count: int, size: int, border: int) -> Batch:
        """Random patches around valid pixels, from the regions in turn."""
        sampling = self._sources[0].model.sampling
        size = max(size, round(8 * sampling.ratio))
        shape = (min(size, sampling.pan_shape[0]), min(size, sampling.pan_shape[1]))
        if shape == sampling.pan_shape:  # more patches of a region would be the same patch
            count = min(count, len(self._sources))
        first = random.integers(len(self._sources))
        sources = [self._sources[(first + i) % len(self._sources)] for i in range(count)]
        patches = [_cut(source, _place(source, shape, random), border) for source in sources]
        return Batch(*(_stack(parts) for parts in zip(*patches, strict=True)))


def _place(source: _Source, shape: Shape, random: np.random.Generator) -> Window:
    chosen = source.trusted_at[random.integers(len(source.trusted_at))]
    indexes = np.unravel_index(chosen, source.band.low.shape)
    spans = []
    for axis, index, size in zip(source.model.sampling.axes, indexes, shape, strict=True):
        centre = axis.offset + axis.ratio * (index + random.uniform(-0.5, 0.5))
        start = int(np.clip(centre - size / 2, 0, axis.pan_size - size))
        spans.append(slice(start, start + size))
    return spans[0], spans[1]


def _reduction(down: AxisFilter, span: slice, border: int) -> tuple[np.ndarray, slice]:
    """The rows of `down` that see the patch and next to nothing else, and which rows they are."""
    taps = down.weights.shape[1]
    near = np.flatnonzero((down.starts < span.stop) & (down.starts + taps > span.start))
    dense = np.zeros((len(near), span.stop - span.start + 2 * taps), np.float32)
    columns = down.starts[near, None] - span.start + taps + np.arange(taps)
    dense[np.arange(len(near))[:, None], columns] = down.weights[near]
    dense = dense[:, taps:-taps]
    seen = dense.sum(axis=1)
    touched = np.flatnonzero(seen >= min(0.5, seen.max()))
    border = min(border, (len(touched) - 1) // 4)
    inner = touched[border : len(touched) - border]
    kept = inner[seen[inner] >= min(_SEEN_SHARE, seen[inner].max())]
    rows = slice(kept[0], kept[-1] + 1)
    return dense[rows] / seen[rows, None], slice(near[kept[0]], near[kept[-1]] + 1)


def _cut(source: _Source, window: Window, border: int) -> tuple[np.ndarray, ...]:
    model, band, up = source.model, source.band, source.model.sampling.up
    base, inputs = model.expand(band.terms, window)
    assert inputs
    down_rows, rows = _reduction(model.sampling.down.rows, window[0], border)
    down_columns, columns = _reduction(model.sampling.down.columns, window[1], border)
    return (
        np.stack(inputs),
        base,
        model.pan[window],
        band.footprint.valid[window],
        up(source.gain, window),
        up(source.sign, window).clip(-1, 1),
        down_rows,
        down_columns,
        band.low[rows, columns],
        band.footprint.trusted[rows, columns],
        source.exp_error[rows, columns],
    )


def _stack(parts: Sequence[np.ndarray]) -> Tensor:
    """Patches may see one HS pixel more or less; zeros make up the difference."""
    sizes = zip(*(part.shape for part in parts), strict=True)
    stacked = np.zeros((len(parts), *map(max, sizes)), np.float32)
    for target, part in zip(stacked, parts, strict=True):
        target[tuple(map(slice, part.shape))] = part
    return torch.from_numpy(stacked)
