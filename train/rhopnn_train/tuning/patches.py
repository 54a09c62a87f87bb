"""Cuts a band's training patches from the scene's representative regions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.components.images import Components
from rhopnn_scenes.fusion.guide.sensed_guide import finest_detail
from rhopnn_scenes.fusion.methods.gains import LocalRegression
from rhopnn_scenes.fusion.methods.local_gain import GainTerms
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand, Standardised
from rhopnn_scenes.fusion.methods.recipes import NetworkRecipe, Terms
from rhopnn_scenes.image.filters import AxisFilter, Filter
from rhopnn_scenes.scene.regions import representative_regions
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.scene.straightening import straightened
from rhopnn_train.losses.batch import Batch
from rhopnn_train.tuning.reduced import reduce_once_more

_SEEN_SHARE = 0.99  # an HS pixel counts if this much of what it saw lies in the patch


class _Source(NamedTuple):
    """One band or component in one region, with what its sharp image is compared with."""

    model: Model
    band: PreparedBand
    terms: Terms
    gain: np.ndarray
    sign: np.ndarray
    centres: np.ndarray  # the HS pixels that a patch may be centred on
    down: Filter  # gives the grid of the next three
    low: np.ndarray
    weights: np.ndarray
    exp_error: np.ndarray


class _Region(NamedTuple):
    model: Model
    reduced: Model | None  # the same pair reduced once more
    down: Filter | None  # from the reduced guide's grid to the HS's


class Regions:
    """A bounded sample of a scene, which yields the patches of each band or component in turn."""

    def __init__(
        self,
        scene: Scene,
        method: Method,
        components: Components | None = None,
        reduce: bool = False,
    ) -> None:
        self.scene, self.method = scene, method
        crops = representative_regions(scene)
        # For each spectrometer, its regions.
        self._regions = [
            [_region(straightened(crop), method, components, reduce) for crop in its_crops]
            for its_crops in zip(*(crop.by_spectrometer for crop in crops), strict=True)
        ]
        self.kind = "component" if components and components.holds(scene) else "band"
        self.area = sum(int(region.model.guide.valid.sum()) for region in self._regions[0])
        self.hs_area = self.area / scene.ratio**2
        self._noise = components.noise_of(scene) if components else np.zeros(len(scene.indexes))

    def samples(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each band's values and validity in all regions, as two flat arrays."""
        for band, reads in zip(self.scene.bands, self._read(0), strict=True):
            values, valid = (np.concatenate([read[i].ravel() for read in reads]) for i in (0, 1))
            yield values, valid & band.good

    def bands(self, first: int) -> Iterator[tuple["BandPatches", "BandPatches"]]:
        """The patches at the scene's own scale, and at the reduced one."""
        for position, reads in enumerate(self._read(first), first):
            own, reduced = [], []
            for region, read in zip(
                self._regions[self.scene.spectrometer_of(position)], reads, strict=True
            ):
                if source := _source(region.model, *read, self._noise[position]):
                    own.append(source)
                    reduced.append(_reduced_source(region, position, source))
            yield BandPatches(own), BandPatches([source for source in reduced if source])

    def _read(self, first: int) -> Iterator[Sequence[tuple[np.ndarray, np.ndarray]]]:
        return zip(
            *(region.model.scene.read_bands(first) for region in self._regions[0]), strict=True
        )


def _region(scene: Scene, method: Method, components: Components | None, reduce: bool) -> _Region:
    context, arrays = components.context(scene) if components else [], HostArrays()
    model = Model(scene, method, arrays, context)
    if reduce and (reduced := reduce_once_more(scene, context)):
        return _Region(model, Model(reduced.scene, method, arrays, reduced.context), reduced.down)
    return _Region(model, None, None)


def _source(model: Model, values: np.ndarray, valid: np.ndarray, noise: float) -> _Source | None:
    band, recipe = model.prepare(Standardised.of(values, valid)), model.recipe
    if band.flag:
        return None
    assert isinstance(recipe, NetworkRecipe)
    footprint, detail = band.footprint, finest_detail(model.arrays, band.low)
    terms = recipe.terms(band.low, footprint, noise / band.scale)
    regression = LocalRegression(terms.guide, model.arrays)
    slope = regression.gain(detail, footprint)
    energy, guide_energy = (
        regression.moment(x, x, footprint) for x in (detail, regression.guide_detail)
    )
    return _Source(
        model,
        band,
        terms,
        gain=slope if terms.gain is None else terms.gain,
        sign=slope * np.sqrt((guide_energy + 1e-10) / (energy + 1e-30)),
        centres=np.flatnonzero(footprint.weights >= footprint.weights.max() / 2),
        down=model.sampling.down,
        low=band.low - terms.set_aside if isinstance(terms, GainTerms) else band.low,
        weights=footprint.weights,
        exp_error=abs(model.sampling.round_trip(band.low) - band.low),
    )


def _reduced_source(region: _Region, position: int, own: _Source) -> _Source | None:
    if not (region.reduced and region.down):
        return None
    source = _source(region.reduced, *region.reduced.scene.read_band(position), 0)
    if source is None:
        return None
    band, low = (
        source.band,
        own.terms.without_scatter if isinstance(own.terms, GainTerms) else own.band.low,
    )
    weights = own.weights * (region.down(band.footprint.valid) > _SEEN_SHARE)
    low = low * (own.band.scale / band.scale) + (own.band.level - band.level) / band.scale
    return source._replace(down=region.down, low=low, weights=weights, exp_error=weights)


class BandPatches:
    def __init__(self, sources: list[_Source]) -> None:
        self._sources = sources

    def __bool__(self) -> bool:
        return bool(self._sources)

    def draw(self, random: np.random.Generator, count: int, size: int, border: int) -> Batch:
        """Random patches around valid pixels, from the regions in turn."""
        samplings = [source.model.sampling for source in self._sources]
        size = max(size, round(8 * samplings[0].ratio))
        height, width = np.min([sampling.guide_shape for sampling in samplings], axis=0).tolist()
        shape = min(size, height), min(size, width)
        if shape == samplings[0].guide_shape:  # more patches of a region would be the same patch
            count = min(count, len(self._sources))
        first = random.integers(len(self._sources))
        sources = [self._sources[(first + i) % len(self._sources)] for i in range(count)]
        patches = [_cut(source, _place(source, shape, random), border) for source in sources]
        return Batch(*(_stack(arrays) for arrays in zip(*patches, strict=True)))


def _place(source: _Source, shape: Shape, random: np.random.Generator) -> Window:
    chosen = source.centres[random.integers(len(source.centres))]
    indexes = np.unravel_index(chosen, source.band.low.shape)
    spans = []
    for axis, index, size in zip(source.model.sampling.axes, indexes, shape, strict=True):
        centre = axis.offset + axis.ratio * (index + random.uniform(-0.5, 0.5))
        start = int(np.clip(centre - size / 2, 0, axis.guide_size - size))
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
    assert isinstance(model.recipe, NetworkRecipe)
    detail, inputs = model.recipe.expand(source.terms, window)
    down_rows, rows = _reduction(source.down.rows, window[0], border)
    down_columns, columns = _reduction(source.down.columns, window[1], border)
    return (
        np.stack(inputs),
        up(source.terms.smooth, window) + detail,
        source.terms.guide.image[window],
        band.footprint.valid[window]
        * (model.guide.known[window] & (model.guide.share.at(window) > 0.9)),
        up(source.gain, window),
        up(source.sign, window).clip(-1, 1),
        down_rows,
        down_columns,
        source.low[rows, columns],
        source.weights[rows, columns],
        source.exp_error[rows, columns],
    )


def _stack(arrays: Sequence[np.ndarray]) -> Tensor:
    """Patches may see one HS pixel more or less; zeros make up the difference."""
    sizes = zip(*(array.shape for array in arrays), strict=True)
    stacked = np.zeros((len(arrays), *map(max, sizes)), np.float32)
    for target, array in zip(stacked, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return torch.from_numpy(stacked)
