"""AVIRIS-Classic, -NG and -3 in ENVI format, as in the readme files that JPL delivers with them.

Classic radiance is stored as integers, which a gain file turns into radiance. Its undeclared fill
of -50 is left to the search for borders, because noise in the swath can have that value too.
"""

import re
from dataclasses import replace

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.decoding import decode
from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.spectral import number

NAME = "AVIRIS"
_CUBE = re.compile(
    r"((?:.*/)?(?:f\d{6}t\d\dp\d\d_?r\d\d|(?:ang|av3)\d{8}t\d{6})[\w.]*?_(?:img|rfl|rdn)(?:_ort)?)"
    r"(?:\.hdr)?",
    re.I,
)
_CLASSIC_RADIANCE = re.compile(r"(.*rdn\w*?)[._]sc\d\d[._]ort[._]img", re.I)
_UNIT = "uW cm-2 sr-1 nm-1"


def recognise(entry: Entry) -> str | None:
    match = _CUBE.fullmatch(entry.name)
    return match[1] if match and entry.delivery.matching(match[1], r"\.hdr") else None


def read(entry: Entry) -> Product:
    name, delivery = recognise(entry) or "", entry.delivery
    for part in delivery.matching(name, r"(\.hdr)?"):
        delivery.file(part)  # unpacks both
    cube = entry.open_image(entry.path)
    if flight := _CLASSIC_RADIANCE.fullmatch(name):
        if all(band.scale == 1 for band in cube.bands):
            cube, rows = _table(entry, flight[1], "gain", cube)
            scaled = (
                replace(b, scale=1 / row[0], unit=_UNIT)
                for b, row in zip(cube.bands, rows, strict=False)
            )
            cube = replace(cube, bands=tuple(scaled) or cube.bands)
        if not any(band.wavelength for band in cube.bands):
            cube, rows = _table(entry, flight[1], "spc", cube)
            listed = (
                replace(b, wavelength=row[0], fwhm=row[1])
                for b, row in zip(cube.bands, rows, strict=False)
            )
            cube = replace(cube, bands=tuple(listed) or cube.bands)
    return Product(cube)


def _table(entry: Entry, flight: str, kind: str, cube: Raster) -> tuple[Raster, list[list[float]]]:
    """The cube with the table among its files, and the table's row for each band, if it exists."""
    if not (names := entry.delivery.matching(flight, f"[._]{kind}")):
        return cube, []
    path = entry.delivery.file(names[0])
    if path.stat().st_size > 1 << 20:
        raise InputError(f"{path}: is too large for a list of bands; name the right file")
    lines = filter(None, map(str.split, decode(path.read_bytes(), path).splitlines()))
    rows = [[number(path, f"the {kind} table", item) for item in line] for line in lines]
    if len(rows) != cube.count or min(map(len, rows)) < 2 or not np.all([r[0] > 0 for r in rows]):
        raise InputError(
            f"{path}: needs a row of positive numbers for each of the {cube.count} bands; "
            "use the product as it was delivered"
        )
    return replace(cube, files=(*cube.files, path)), rows
