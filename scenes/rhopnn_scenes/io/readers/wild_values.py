"""Finds values that no ground can have given, such as an undeclared -9999 or a flipped bit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.readers.borders import FILL_CODES

_BEYOND = {"cube": 2, "guide": 16}  # times the level of bright ground; a guide has more glints
_BRIGHT = 99.5  # the percentile of a band that is its bright ground
# A sensor's blur gives a real point's neighbours a larger share of it, on average or at most.
_HALO, _BRIGHTEST = 0.04, 0.25
_SAMPLE_SIDE, _PROBE_BANDS, _MOST_ROUNDS = 128, 12, 8
_STEPS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])


def without_wild_values(raster: Raster, scope: Window, is_cube: bool, keeps: bool) -> Raster:
    """Each band is searched within `scope` when it is first read. If `keeps`, the values that are
    found are only warned of."""
    beyond, found = _BEYOND["cube" if is_cube else "guide"], dict[int, np.ndarray]()
    corner = np.array([[span.start] for span in scope])

    @cache
    def typical_level() -> float:
        probe = raster.spread_bands(_PROBE_BANDS)
        return float(np.median([_level(*band) for band in raster.read_bands(probe, scope)]))

    def search(index: int, values: np.ndarray, valid: np.ndarray) -> None:
        level = _level(values, valid)
        wild = _wild(values, valid, beyond * level)
        if wild is not None and typical_level() > level:  # a dark band's spikes may do no harm
            wild = _wild(values, valid, beyond * typical_level())
        places = np.empty((2, 0), int) if wild is None else np.argwhere(wild).T
        if places.size and not any(known.size for known in [*found.values()]):
            _warn(raster, index, values[tuple(places[:, 0])], places + corner, keeps)
        found[index] = places + corner

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        new = [index for index in indexes if index not in found and raster.bands[index].good]
        if not new and (keeps or not any(found[n].size for n in indexes if n in found)):
            return raster.reader(indexes, window)
        values, valid = raster.read(indexes, window)
        at_hand = ((values[n], valid[n]) for n in map([*indexes].index, new))
        bands = at_hand if window == scope else raster.read_bands(new, scope)
        for index, band in zip(new, bands, strict=True):
            search(index, *band)
        for index, kept in zip(indexes, valid, strict=True):
            if index in found and not keeps:
                at = found[index] - [[span.start] for span in window]
                kept[tuple(at[:, ((at >= 0) & (kept.shape > at.T).T).all(axis=0)])] = False
        return np.ma.MaskedArray(values, ~valid)

    return replace(raster, reader=read)


def _warn(raster: Raster, index: int, value: float, places: np.ndarray, keeps: bool) -> None:
    row, column = places[:, 0] + 1
    advice = (
        "the paper preset keeps it as data, and --src-nodata can name it"
        if keeps
        else "treating it as nodata, with any like it (--src-nodata none keeps it as data)"
    )
    warn(
        f"{raster.name} has {value:g} far {'below' if value < 0 else 'above'} all else, in band "
        f"{index + 1} at row {row}, column {column}; {advice}"
    )


def _level(values: np.ndarray, valid: np.ndarray) -> float:
    """The size of a band's bright ground. Neither a few wild values nor many low ones change it."""
    rows, columns = (slice(None, None, max(size // _SAMPLE_SIDE, 1)) for size in values.shape)
    sample = values[rows, columns][valid[rows, columns]]
    sample = np.sort(sample if sample.size > _SAMPLE_SIDE else values[valid]).astype(float)
    if not sample.size:
        return 0
    return max(abs(sample[int(share * (sample.size - 1))]) for share in (0.5, _BRIGHT / 100))


def _wild(values: np.ndarray, valid: np.ndarray, limit: float) -> np.ndarray | None:
    """No light is far below zero. Far above the rest, a fire or a glint is real, but the sensor
    has then spread some of it over its neighbours."""
    if not limit or max(-limit, FILL_CODES[0] + 1) <= values.min() <= values.max() <= limit:
        return None
    wild = valid & (values < np.float64(-limit))
    codes = valid & np.isin(values, FILL_CODES)
    if codes.any() and values.min(initial=0, where=valid & ~codes & ~wild) > FILL_CODES[0] / 2:
        wild |= codes  # however bright the ground is
    for _ in range(_MOST_ROUNDS):  # one wild value may hide another beside it
        high = valid & ~wild & (values > np.float64(limit))
        if not high.any() or not (bare := _lacks_a_halo(values, valid & ~wild, high)).any():
            break
        wild[high] = bare
    return wild if wild.any() else None


def _lacks_a_halo(values: np.ndarray, valid: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each pixel of `high`. A patch of one value, as a code makes, is judged as a whole."""
    at, own = np.argwhere(high), values[high].astype(float)

    def ring(distance: int) -> np.ma.MaskedArray:
        places = (at[:, None] + distance * _STEPS).clip(0, np.subtract(values.shape, 1))
        seen, known = (plane[places[..., 0], places[..., 1]] for plane in (values, valid))
        return np.ma.MaskedArray(seen.astype(float), ~known | (seen == own[:, None]))

    patches = scipy.ndimage.label(high)[0][high]
    groups = np.unique([patches, own], axis=1, return_inverse=True)[1].ravel()
    # In a cube whose pixels were repeated, the nearer ring is still a point's neighbours.
    ground = np.ma.median(np.ma.stack([ring(2), ring(8)]), axis=2).min(axis=0)
    excess = np.ma.masked_less(own - ground, own / 2)  # or else it lies among its like
    shares = (ring(1) - ground[:, None]) / excess[:, None]
    total, count, has_a_bright_one = (
        np.bincount(groups, np.ma.filled(per_pixel, 0))
        for per_pixel in (shares.sum(axis=1), shares.count(axis=1), shares.max(axis=1) > _BRIGHTEST)
    )
    return ((total < _HALO * count) & (count > 1) & (has_a_bright_one == 0))[groups]
