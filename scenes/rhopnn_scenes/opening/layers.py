"""Decides which of an input's files are further bands, and which are further ground.

Two files are further bands if they have data on the same ground, and do not say that they hold the
same bands. All others that are alike are tiles of one layer.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.image.resampling import grid
from rhopnn_scenes.io.band_names import band_in_file_name, spectral_order
from rhopnn_scenes.io.readers.borders import FILL_CODES
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.opening.alignment import placement_on
from rhopnn_scenes.opening.ground import is_located, metres_per_pixel, on_other

_SAME_GROUND, _OTHER_GROUND = 0.8, 0.5  # shares of one file's ground that the other has too
_SAME_SIZE = 0.05  # of a pixel's side
_SAMPLES = 200  # a side
_HAIR, _NEAR = 0.05, 0.01  # nm, and a share of the wavelength: how two copies of a band may differ
_COUNTING = re.compile(r"\W*(band|b|layer|channel)?[\s_#]*\d*\W*", re.I)


class _File:
    def __init__(self, raster: Raster) -> None:
        self.raster, names = raster, [band.name.lower() for band in raster.bands]
        is_named = len(set(names)) > 1 and not all(map(_COUNTING.fullmatch, names))
        # Which bands it holds, as far as it says, and as far as its name suggests.
        self.wavelengths = tuple(band.wavelength for band in raster.bands if band.wavelength)
        self.stated: tuple[object, ...] = self.wavelengths or (
            tuple(names) if is_named or all(map(_is_a_bands_name, names)) else ()
        )
        self.in_name = band_in_file_name(raster.name) if raster.count == 1 else ""
        order = spectral_order(self.in_name)
        self.suggested = self.stated or ((order,) if order else ())

    @cached_property
    def data(self) -> np.ndarray:
        """A sample of where any band has data. Zeros and codes such as -9999 are often an
        undeclared border, and a band of one value is dead."""
        found = np.full((_SAMPLES, _SAMPLES), is_remote(self.raster.name))  # too dear to fetch
        steps = 2 * np.arange(_SAMPLES) + 1
        at = np.ix_(*(steps * size // (2 * _SAMPLES) for size in self.raster.shape))
        bands = self.raster.read_bands(range(self.raster.count))
        while not found.all() and (band := next(bands, None)):
            values, valid = (plane[at] for plane in band)
            valid &= (values != 0) & (values.astype(float) > FILL_CODES[0])
            found |= valid & (self.raster.count == 1 or len(np.unique(values[valid])) > 1)
        return found

    def may_repeat(self, other: "_File") -> bool:
        """Whether the two could hold the same bands. Two calibrations of a sensor, or two sensors
        of one kind, differ by far less than their bands lie apart."""
        if not self.wavelengths or len(self.wavelengths) != len(other.wavelengths):
            return self.suggested == other.suggested
        spacing = np.median(np.diff(sorted(self.wavelengths))) if self.wavelengths[1:] else np.inf
        allowed = np.minimum(_NEAR * np.array(self.wavelengths), spacing / 4)
        return bool((abs(np.subtract(self.wavelengths, other.wavelengths)) <= allowed).all())

    def repeats(self, other: "_File") -> bool:
        """Whether both say that they do. One band's neighbour may be as near as its copy."""
        if len(self.wavelengths) == len(other.wavelengths) == 1:
            return abs(self.wavelengths[0] - other.wavelengths[0]) <= _HAIR
        return bool(self.stated) and self.may_repeat(other)


def _is_a_bands_name(name: str) -> bool:
    return bool(spectral_order(name)) and name != "b1"  # which is what some tools call any band


def layers_of(rasters: Sequence[Raster]) -> list[list[Raster]]:
    """For each layer, in the order of the files, its tiles."""
    kinds: list[list[_File]] = []
    for file in map(_File, rasters):
        kind = next((files for files in kinds if _are_alike(file, files[0])), None)
        if kind is None:
            kinds.append(kind := [])
        kind.append(file)
    layers = [
        [file.raster for file in layer] for kind in kinds for layer in _matched(_places(kind))
    ]
    layers.sort(key=lambda tiles: rasters.index(tiles[0]))
    for raster, *more in layers[1:]:
        if not (more or layers[0][1:]):
            _check_same_ground(raster, layers[0][0])
    return layers


def _check_same_ground(raster: Raster, first: Raster) -> None:
    """Files with no map grid are stacked pixel on pixel, wherever they say that they lie."""
    if is_located(raster) and is_located(first) and not (raster.transform or first.transform):
        own = np.array([[(0, 0), first.shape]], float)
        if overlaps(extent_on(raster, first), own)[0] <= _OTHER_GROUND:
            raise InputError(
                f"{raster.name} shows other ground than {first.name}, but differs from it in its "
                "bands or its pixel size, so the two are no tiles either; give one at a time"
            )


def _are_alike(a: _File, b: _File) -> bool:
    """Whether they have as many bands, and pixels of one size, however they are located."""
    one, other = a.raster, b.raster
    if one.count != other.count:
        return False
    if not (is_located(one) and is_located(other)):
        if len(a.wavelengths) > 1 and a.repeats(b):
            raise InputError(
                f"{one.name} and {other.name} hold the same bands, but do not both say where they "
                "lie, so they cannot be joined as tiles; georeference them, or give one at a time"
            )
        return False
    if one.transform and other.transform:
        placement = placement_on(one, other)
        ratio = abs(np.linalg.det(placement.matrix)) ** 0.5 if placement else 0
    else:
        ratio = (np.prod(metres_per_pixel(one)) / np.prod(metres_per_pixel(other))) ** 0.5
    return bool(abs(ratio - 1) < _SAME_SIZE)


def _places(files: list[_File]) -> list[list[_File]]:
    """The files of each piece of ground. A file is compared only with those that it mostly covers,
    or the work would grow with the square of their number."""
    places, extents = [[files[0]]], np.array([[(0, 0), files[0].raster.shape]], float)
    for file in files[1:]:
        extent = extent_on(file.raster, files[0].raster)
        near = (places[n] for n in np.flatnonzero(overlaps(extent, extents) >= _SAME_GROUND))
        if place := next((one for one in near if _adds_bands(file, one)), None):
            place.append(file)
        else:
            places.append([file])
            extents = np.concatenate([extents, [extent]])
    return places


def _adds_bands(file: _File, place: list[_File]) -> bool:
    first = place[0]
    if any(map(file.repeats, place)):
        return False
    if file.suggested and first.suggested and not any(map(file.may_repeat, place)):
        return True
    least, most = _shared_ground(file, first)
    if most <= _OTHER_GROUND:
        return False
    if least >= _SAME_GROUND or file.raster.count == 1:
        return True
    raise InputError(
        f"{file.raster.name} and {first.raster.name} share only {least:.0%} of their ground, and "
        "do not name their bands, so they could be more bands or more ground; name the bands, or "
        "join the files with gdalbuildvrt, or with gdal_merge -separate"
    )


def _shared_ground(a: _File, b: _File) -> tuple[float, float]:
    """The ground on which both have data, as a share of the larger's and of the smaller's."""
    if not (placement := placement_on(a.raster, b.raster)):
        return 0, 0
    centres = grid(*((np.arange(_SAMPLES) + 0.5) * n / _SAMPLES - 0.5 for n in a.raster.shape))
    at = (placement.on_guide(centres) + 0.5) * _SAMPLES / np.reshape(b.raster.shape, (2, 1, 1))
    inside = ((at >= 0) & (at < _SAMPLES)).all(axis=0)
    common = (a.data & inside & b.data[tuple(at.astype(int).clip(0, _SAMPLES - 1))]).mean()
    areas = a.data.mean(), b.data.mean() * np.prod(b.raster.shape) / np.prod(a.raster.shape)
    return (common / max(areas), common / min(areas)) if min(areas) else (1, 1)


def _matched(places: list[list[_File]]) -> list[list[_File]]:
    """From the files of each place to those of each band: by their names, or else their order."""
    first = places[0]
    layers = [[file] for file in first]
    for place in places[1:]:
        place = _in_the_order_of(first, place)
        if len(place) != len(first) or any(map(_differ, first, place)):
            raise InputError(
                f"{place[-1].raster.name} shows other ground than {first[0].raster.name}, but the "
                "files of the two hold other bands; give every tile the same bands, in one order"
            )
        for layer, file in zip(layers, place, strict=True):
            layer.append(file)
    return layers


def _in_the_order_of(first: list[_File], place: list[_File]) -> list[_File]:
    ours, theirs = ([file.suggested for file in one] for one in (first, place))
    if not len(set(ours)) == len(ours) == len(theirs):
        return place
    if all(file.wavelengths for file in first + place):
        ranked = sorted(place, key=lambda file: file.wavelengths)
        order = sorted(file.wavelengths for file in first)
        return [ranked[order.index(file.wavelengths)] for file in first]
    is_matched = all(ours) and set(ours) == set(theirs)
    return [place[theirs.index(name)] for name in ours] if is_matched else place


def _differ(a: _File, b: _File) -> bool:
    """A name with B1 may be that of a map's grid cell, but one with B04 is that of a band."""
    if a.stated and b.stated:
        return bool(a.wavelengths) == bool(b.wavelengths) and not a.may_repeat(b)
    are_bands = all(re.fullmatch(r"B(0\d+|8A)", file.in_name, re.I) for file in (a, b))
    return are_bands and a.suggested != b.suggested


def nodes_on(file: Raster, other: Raster) -> tuple[np.ndarray, np.ndarray]:
    """Points all over a file, to its outer edge, and where they lie in the pixels of another."""
    nodes = grid(*(np.linspace(-0.5, size - 0.5, 9) for size in file.shape))
    if file.transform and other.transform and (placement := placement_on(file, other)):
        return nodes.reshape(2, -1), placement.on_guide(nodes).reshape(2, -1)
    nodes = nodes.reshape(2, -1)
    if file.geolocation and not file.transform:  # its arrays know only the pixels' centres
        nodes = nodes.round().clip(0, np.reshape(file.shape, (2, 1)) - 1).astype(int)
    return nodes, on_other(file, other, nodes)


def extent_on(file: Raster, other: Raster) -> np.ndarray:
    """The first and the last outer corner of a file, in the pixels of another."""
    found = np.ma.masked_invalid(nodes_on(file, other)[1] + 0.5)
    return np.array([found.min(axis=1).filled(-2), found.max(axis=1).filled(-1)])


def overlaps(extent: np.ndarray, others: np.ndarray) -> np.ndarray:
    """With each of the others, as a share of the smaller of the two."""
    shared = np.minimum(extent[1], others[:, 1]) - np.maximum(extent[0], others[:, 0])
    sizes = np.minimum((extent[1] - extent[0]).prod(), (others[:, 1] - others[:, 0]).prod(axis=1))
    return shared.clip(0).prod(axis=1) / sizes
