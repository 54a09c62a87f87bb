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
from rhopnn_scenes.io.band_names import spectral_order
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.opening.alignment import placement_on

_SAME_GROUND, _OTHER_GROUND = 0.8, 0.5  # shares of one file's ground that the other has too
_SAME_SIZE = 0.05  # of a pixel's side
_SAMPLES = 200  # a side
_BAND_IN_NAME = re.compile(r"(?<![a-z])(B\d{1,3}A?)(?![a-z\d])[^/\\]*$", re.I)
_COUNTING = re.compile(r"\W*(band|b|layer|channel)?[\s_#]*\d*\W*", re.I)


class _File:
    def __init__(self, raster: Raster) -> None:
        self.raster, names = raster, [band.name.lower() for band in raster.bands]
        is_named = len(set(names)) > 1 and not all(map(_COUNTING.fullmatch, names))
        # Which bands it holds, as far as it says, and as far as its name suggests.
        self.stated: tuple[object, ...] = tuple(
            round(band.wavelength, 1) for band in raster.bands if band.wavelength
        ) or (tuple(names) if is_named or all(map(_is_a_bands_name, names)) else ())
        in_name = _BAND_IN_NAME.findall(raster.name) if raster.count == 1 else []
        self.suggested = self.stated or tuple(map(spectral_order, in_name))

    @cached_property
    def data(self) -> np.ndarray:
        """A sample of where it has data. Zeros are often an undeclared border."""
        if is_remote(self.raster.name):  # too dear to fetch whole
            return np.ones((_SAMPLES, _SAMPLES), bool)
        (values,), (valid,) = self.raster.read([self.raster.count // 2])
        at = np.ix_(*((2 * np.arange(_SAMPLES) + 1) * n // (2 * _SAMPLES) for n in valid.shape))
        return valid[at] & (values[at] != 0)


def _is_a_bands_name(name: str) -> bool:
    return bool(spectral_order(name)) and name != "b1"  # which is what some tools call any band


def layers_of(rasters: Sequence[Raster]) -> list[list[Raster]]:
    """For each layer, in the order of the files, its tiles."""
    kinds: list[list[_File]] = []
    for raster in rasters:
        kind = next((files for files in kinds if _are_alike(raster, files[0].raster)), None)
        if kind is None:
            kinds.append(kind := [])
        kind.append(_File(raster))
    layers = [
        [file.raster for file in layer] for kind in kinds for layer in _matched(_places(kind))
    ]
    return sorted(layers, key=lambda tiles: rasters.index(tiles[0]))


def _are_alike(a: Raster, b: Raster) -> bool:
    if not (a.transform and b.transform) or a.count != b.count:
        return False
    placement = placement_on(a, b)
    return bool(placement and abs(abs(np.linalg.det(placement.matrix)) ** 0.5 - 1) < _SAME_SIZE)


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
    if file.stated and any(file.stated == other.stated for other in place):
        return False
    is_new = all(file.suggested != other.suggested for other in place)
    if file.suggested and first.suggested and is_new:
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
    placement = placement_on(a.raster, b.raster)
    assert placement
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
        ours, theirs = ([file.suggested for file in one] for one in (first, place))
        if all(ours) and set(ours) == set(theirs) and len(set(ours)) == len(ours) == len(theirs):
            place = [place[theirs.index(name)] for name in ours]
        if len(place) != len(first) or any(map(_differ, first, place)):
            raise InputError(
                f"{place[-1].raster.name} shows other ground than {first[0].raster.name}, but the "
                "files of the two hold other bands; give every tile the same bands, in one order"
            )
        for layer, file in zip(layers, place, strict=True):
            layer.append(file)
    return layers


def _differ(a: _File, b: _File) -> bool:
    """A name with B1 may be that of a map's grid cell, but one with B04 is that of a band."""
    if a.stated and b.stated:
        return type(a.stated[0]) is type(b.stated[0]) and a.stated != b.stated
    names = ("".join(_BAND_IN_NAME.findall(file.raster.name)) for file in (a, b))
    return a.suggested != b.suggested and all(re.fullmatch(r"B(0\d+|8A)", x, re.I) for x in names)


def extent_on(file: Raster, other: Raster) -> np.ndarray:
    """The first and the last outer corner of a file, in the pixels of another."""
    placement = placement_on(file, other)
    assert placement
    nodes = grid(*(np.linspace(-0.5, size - 0.5, 9) for size in file.shape))
    found = placement.on_guide(nodes).reshape(2, -1) + 0.5
    return np.array([found.min(axis=1), found.max(axis=1)])


def overlaps(extent: np.ndarray, others: np.ndarray) -> np.ndarray:
    """With each of the others, as a share of the smaller of the two."""
    shared = np.minimum(extent[1], others[:, 1]) - np.maximum(extent[0], others[:, 0])
    sizes = np.minimum((extent[1] - extent[0]).prod(), (others[:, 1] - others[:, 0]).prod(axis=1))
    return shared.clip(0).prod(axis=1) / sizes
