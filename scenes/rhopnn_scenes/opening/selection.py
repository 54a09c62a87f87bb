"""The part of a scene that the user asks for: bands, wavelengths, bounds."""

import math
import re
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import transform_bounds

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.longitudes import middle_of
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.gdal_access import gdal

BandChoice = str | int | Sequence[int | str] | None
_RANGE = re.compile(r"\s*(-?\d+\.?\d*)\s*(?:[-–]\s*(-?\d+\.?\d*)\s*)?")


def ranges_in(
    text: str, option: str, example: str, signed: bool = False
) -> list[tuple[float, float]]:
    matches = [_RANGE.fullmatch(part) for part in text.split(",")]
    ranges = [(float(match[1]), float(match[2] or match[1])) for match in matches if match]
    if len(ranges) != len(matches) or any(
        low > high or (low < 0 and not signed) for low, high in ranges
    ):
        raise InputError(f"{option}: cannot read {text!r}; write it like {example}")
    return ranges


def bands_named(
    wanted: BandChoice, names: Sequence[str], option: str, owner: str, names_first: bool = False
) -> set[int]:
    """Indexes from 0, for a list of names, of numbers from 1 and of ranges of them. `names_first`
    decides where a band's name is itself a band number."""
    is_one = isinstance(wanted, str | Integral)
    items, kept = str(wanted).split(",") if is_one else np.ravel(np.array(wanted)), set[int]()
    for item in (str(item).strip() for item in items):
        numbers = [n for n, name in enumerate(names, 1) if item and name.lower() == item.lower()]
        is_a_number = item.isdecimal() and 0 < int(item) <= len(names) and not names_first
        if is_a_number or (item[:1].isdigit() and not numbers):
            ((low, high),) = ranges_in(item, option, "1-40,55")
            is_whole = low.is_integer() and high.is_integer()
            numbers = [*range(int(low), int(min(high, len(names) + 1)) + 1)] * is_whole
        if not numbers or not 1 <= min(numbers) <= max(numbers) <= len(names):
            known = f" ({', '.join(names[:20])})" if any(names) else ""
            raise InputError(f"{option}: {owner} has bands 1 to {len(names)}{known}, not {item!r}")
        kept |= {number - 1 for number in numbers}
    if not kept:
        raise InputError(f"{option}: lists no band; write it like 1-3,8 or B02,B08")
    return kept


def at_wavelengths(
    wanted: str | Sequence[float],
    known: Sequence[float | None],
    option: str = "--wavelengths",
    example: str = "400-1000",
) -> set[int]:
    """The positions of the `known` wavelengths that lie in some ranges, or between a pair."""
    text = wanted if isinstance(wanted, str) else "-".join(map(str, wanted))
    ranges = ranges_in(text, option, example)
    return {
        n for n, nm in enumerate(known) if nm and any(low <= nm <= high for low, high in ranges)
    }


def choose_bands(
    hs: Raster, bands: str | Sequence[int] | None, wavelengths: str | Sequence[float] | None
) -> tuple[int, ...]:
    """Indexes from 0, in the file's order."""
    chosen = set(range(hs.count))
    if bands is not None:
        if isinstance(bands, Integral):
            bands = [int(bands)]
        ranges = (
            ranges_in(bands, "--bands", "1-40,55")
            if isinstance(bands, str)
            else [(b, b) for b in bands]
        )
        for number in (end for pair in ranges for end in pair):
            if not 1 <= number <= hs.count or number != int(number):
                raise InputError(f"--bands: {hs.name} has bands 1 to {hs.count}, not {number:g}")
        chosen = {index for low, high in ranges for index in range(int(low) - 1, int(high))}
    known = [band.wavelength for band in hs.bands if band.wavelength]
    if wavelengths is not None:
        if not known:
            raise InputError(f"--wavelengths: {hs.name} gives no wavelengths; use --bands")
        chosen &= at_wavelengths(wavelengths, [band.wavelength for band in hs.bands])
    if not chosen:
        span = f", which spans {min(known):g} to {max(known):g} nm" if known else ""
        raise InputError(f"the selection leaves no band of {hs.name}{span}; widen it")
    return tuple(sorted(chosen))


def parse_bounds(
    bounds: str | Sequence[float], crs: CRS | None
) -> tuple[float, float, float, float]:
    try:
        items = re.split(r"[\s,]+", bounds.strip("[] ")) if isinstance(bounds, str) else bounds
        left, bottom, right, top = map(float, items)
    except ValueError:
        left = bottom = right = top = math.nan
    if crs and crs.is_geographic and right < left - 180:
        right += 360  # a box across the meridian at which longitudes wrap
    if not (left < right and np.isfinite([left, bottom, right, top]).all()):
        raise InputError(f"--bounds: {bounds!r} is not four numbers: left bottom right top")
    return left, bottom, right, top


def in_units_of(
    raster: Raster, bounds: str | Sequence[float] | None, crs: object
) -> str | Sequence[float] | None:
    """The box around bounds that are given in `crs`, in the raster's own. Without a `crs`, they
    are in that already."""
    if crs is None:
        return bounds
    if bounds is None:
        raise InputError("--bounds-crs needs --bounds")
    if not (raster.crs and raster.transform):
        raise InputError(f"--bounds-crs: {raster.name} is not on a map; give --bounds in pixels")
    try:
        with gdal():
            given = CRS.from_user_input(crs)
            return transform_bounds(given, raster.crs, *parse_bounds(bounds, given))
    except InputError:
        raise
    except Exception as error:  # GDAL's errors share no public base
        raise InputError(
            f"--bounds-crs: cannot convert the bounds from {crs!r} ({error})"
        ) from error


def bounds_window(guide: Raster, bounds: str | Sequence[float]) -> Window:
    """The guide pixels that left, bottom, right and top touch: map units, or pixels without a
    map."""
    left, bottom, right, top = parse_bounds(bounds, guide.crs if guide.transform else None)
    if (middle := middle_of(guide)) is not None:
        turns = round((middle - (left + right) / 2) / 360)
        left, right = left + 360 * turns, right + 360 * turns
    corners = np.array([[x, y, 1] for x in (left, right) for y in (bottom, top)]).T
    if guide.transform:
        corners = np.reshape(tuple(~guide.transform), (3, 3)) @ corners
    rows, columns = (
        slice(max(math.floor(ends.min() + 1e-6), 0), min(math.ceil(ends.max() - 1e-6), size))
        for ends, size in zip(corners[1::-1], guide.shape, strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        units = f"the units of {guide.crs}" if guide.transform else "pixels"
        raise InputError(f"--bounds: {bounds!r} lies outside {guide.name}; give them in {units}")
    return rows, columns
