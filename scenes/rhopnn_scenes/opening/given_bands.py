"""The wavelengths and the bad bands that the user gives, for a cube that does not state them."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.io.envi_header import Header
from rhopnn_scenes.io.spectral import LONGEST_NM, SHORTEST_NM, are_band_numbers, number
from rhopnn_scenes.io.tables import read_table
from rhopnn_scenes.opening.selection import BandChoice, at_wavelengths, bands_named

Wavelengths = str | os.PathLike[str] | Sequence[float] | np.ndarray | None

_FLAG = "--band-wavelengths"
_SPAN = re.compile(r"\s*(\d+\.?\d*)\s*[-–]\s*(\d+\.?\d*)\s*(?:nm)?\s*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
_WIDTH = re.compile(r"fwhm|width", re.I)
_CENTRE = re.compile(r"wave|cent|lambda|λ|\bwv?l|\bcwl|\bnm\b", re.I)


def with_given_bands(cube: Raster, wavelengths: Wavelengths, bad: BandChoice) -> Raster:
    """The wavelengths replace the cube's own, and the bad bands are added to its own."""
    bands = cube.bands
    if wavelengths is not None:
        given = _described(wavelengths, cube)
        bands = tuple(
            replace(own, wavelength=x.wavelength, fwhm=x.fwhm or own.fwhm, good=own.good and x.good)
            for own, x in zip(bands, given, strict=True)
        )
    if bad is not None:
        marked = _marked(bad, bands, cube.name)
        bands = tuple(replace(x, good=x.good and n not in marked) for n, x in enumerate(bands))
    return cube if bands is cube.bands else replace(cube, bands=bands)


def is_a_file(given: object) -> TypeGuard[str | os.PathLike[str]]:
    """A long list of numbers is too long for a name, which `Path.is_file` would refuse."""
    return isinstance(given, str | os.PathLike) and os.path.isfile(given)  # noqa: PTH113


def _marked(bad: BandChoice, bands: Sequence[Band], name: str) -> set[int]:
    if not isinstance(bad, str) and not np.size(np.array(bad)):
        return set()
    if not (isinstance(bad, str) and re.search(r"\d\s*nm\s*$", bad)):
        return bands_named(bad, [band.name for band in bands], "--bad-bands", name)
    if not any(band.wavelength for band in bands):
        raise InputError(f"--bad-bands: {name} gives no wavelengths; add {_FLAG}, or use numbers")
    known = [band.wavelength for band in bands]
    return at_wavelengths(bad.replace("nm", ""), known, "--bad-bands", "1340-1450nm")


def _described(given: Any, cube: Raster) -> Sequence[Band]:
    name = given if is_a_file(given) else _FLAG
    if name is given and Path(given).suffix.lower() == ".hdr":
        bands = Header.read(Path(given)).bands(cube.count)
        if not any(band.wavelength for band in bands):
            raise InputError(f"{given}: has no wavelengths; name a header that has")
        return bands
    centres, widths = _columns(name, _rows(given, name is given, cube.count), cube.count)
    if len(centres) > 1 and are_band_numbers(centres):
        raise InputError(f"{name}: holds only band numbers; give the wavelengths in nanometres")
    factor = 1e3 if max(centres) < 100 else 1  # micrometres
    if not all(SHORTEST_NM <= x * factor <= LONGEST_NM for x in centres):
        raise InputError(
            f"{name}: values from {min(centres):g} to {max(centres):g} are no wavelengths; give "
            "them in nanometres, with a point for decimals"
        )
    return [
        Band(round(centre * factor, 6), round(width * factor, 6) if 0 < width < centre else None)
        for centre, width in zip(centres, widths, strict=True)
    ]


def _rows(given: Any, is_file: bool, count: int) -> list[list[str]]:
    if is_file:
        given = read_table(Path(given), "wavelengths")
    elif isinstance(given, str | os.PathLike):
        if span := _SPAN.fullmatch(text := os.fspath(given)):
            given = np.linspace(float(span[1]), float(span[2]), count)
        elif not all(map(_NUMBER.fullmatch, given := re.split(r"[\s,;]+", text.strip("[]{} ")))):
            raise InputError(
                f"{_FLAG}: {text!r} is no file, no list like 450,550,650 and no span like 430-860"
            )
    return [
        [str(cell) for cell in np.ravel(row)] for row in (given if np.iterable(given) else [given])
    ]


def _columns(name: object, rows: list[list[str]], count: int) -> tuple[list[float], list[float]]:
    """The centres and the widths, which are 0 if there are none."""
    first = next((n for n, row in enumerate(rows) if any(map(_NUMBER.fullmatch, row))), len(rows))
    heading, rows = rows[first - 1] if first else [], rows[first:]
    if len(rows) != count and len(rows) <= 2 and all(len(row) == count for row in rows):
        heading, rows = [], [*map(list, zip(*rows, strict=True))]
    if len(rows) != count:
        raise InputError(
            f"{name}: gives {len(rows[0]) if len(rows) == 1 else len(rows)} wavelengths for "
            f"{count} bands; give one for each band of the cube, before any --bands"
        )
    is_split = all(len(row) <= 2 and all(map(str.isdecimal, row)) for row in rows)
    if is_split and len(heading) == 1:  # one column, with decimal commas
        rows = [[".".join(row)] for row in rows]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"{name}: its rows differ in length; write decimals with a point")
    columns = list(zip(*rows, strict=True))
    widths = [n for n, text in enumerate(heading) if _WIDTH.search(text)]
    places = [n for n, text in enumerate(heading) if _CENTRE.search(text) and n not in widths]
    if places and len(heading) == len(columns):
        places = places[:1] + widths[:1]
    else:
        places = [n for n, cells in enumerate(columns) if _NUMBER.fullmatch(cells[0])]
        numbers = [number(name, "a row", cell) for cell in columns[places[0]]]
        if len(places) > 1 and are_band_numbers(numbers) and len(set(numbers)) == count:
            places = places[1:]
        elif is_split and len(columns) == 2 and name != _FLAG:
            raise InputError(
                f"{name}: a comma may be a decimal one there; write 450.5 with a point, or put "
                "the heading wavelength,fwhm on top"
            )
    found = [[number(name, "a row", cell) for cell in columns[n]] for n in places[:2]]
    # A table may have been sorted by wavelength, and its band numbers then give the cube's order.
    is_numbered = 0 not in places[:2] and all(map(str.isdecimal, columns[0]))
    order = np.argsort([*map(int, columns[0])] if is_numbered else range(count), kind="stable")
    centres, fwhms = np.array([*found, [0] * count])[:2, order].tolist()
    return centres, fwhms
