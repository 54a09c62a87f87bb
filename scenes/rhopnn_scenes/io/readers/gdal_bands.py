"""Describes a GDAL dataset's bands, from wherever tools have put that description."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import rasterio
from rasterio.io import MemoryFile

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Band
from rhopnn_scenes.io.envi_header import Header
from rhopnn_scenes.io.gdal_access import gdal, open_dataset
from rhopnn_scenes.io.spectral import in_nanometres, merged, number

_WAVELENGTH = re.compile(
    r"(?:netcdf_dim_)?(?:cent(?:ral|er|re)_?)?(?:wavelengths?|wv?l)(?:_(nm|um))?"
)
_WIDTH = re.compile(r"(?:fwhm|bandwidth)(?:_(nm|um))?")
_GOOD = re.compile(r"bbl|bad_band_multiplier|good_wavelengths")
_UNIT = re.compile(r"(?:wavelengths?|wv?l)[_#]units?")
_LARGEST_SIDECAR = 64 << 20


class _Spectral(NamedTuple):
    wavelength: float | None
    fwhm: float | None
    unit: str
    good: bool


def describe_bands(name: str, source: rasterio.DatasetReader) -> tuple[Band, ...]:
    """A band's own tags count first, then the dataset's lists, and then a copied ENVI header."""
    shared = _plain_keys(source.tags())
    lists = {key: _items(text) for key, text in shared.items()}
    units = {key: text for key, text in shared.items() if _UNIT.fullmatch(key)}
    found = []
    for index in range(source.count):
        tags = {key: items[index] for key, items in lists.items() if len(items) == source.count}
        own = _plain_keys(source.tags(index + 1, ns="ENVI") | source.tags(index + 1))
        imagery = _plain_keys(source.tags(index + 1, ns="IMAGERY"))
        found.append(_spectral(f"{name}, band {index + 1}", own, imagery, tags | units))
    scaling = zip(source.scales, source.offsets, source.descriptions, source.units, strict=True)
    bands = [
        Band(None, None, scale, offset, label or "", unit or "", one.good)
        for one, (scale, offset, label, unit) in zip(found, scaling, strict=True)
    ]
    for unit in {one.unit for one in found}:
        rows = [row for row, one in enumerate(found) if one.unit == unit]
        centres, widths = [found[r].wavelength for r in rows], [found[r].fwhm for r in rows]
        converted = in_nanometres(name, centres, widths, unit)
        for row, wavelength, fwhm in zip(rows, *converted, strict=True):
            bands[row] = replace(bands[row], wavelength=wavelength, fwhm=fwhm)
    copied = {
        k.replace("_", " "): v.strip("{} ") for k, v in _plain_keys(source.tags(ns="ENVI")).items()
    }
    copied.pop("band names", None)
    with suppress(InputError):  # after a band subset, its lists no longer fit
        bands = list(merged(bands, Header(name, copied).bands(source.count)))
    unused = [key for key in (*lists, *copied) if _WAVELENGTH.fullmatch(key)]
    if unused and not any(
        one.wavelength or band.wavelength for one, band in zip(found, bands, strict=True)
    ):
        warn(
            f"{name}: its list {unused[0]!r} does not fit its {source.count} bands, so is not used"
        )
    return tuple(bands)


def _plain_keys(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.strip().lower().replace(" ", "_"): text for key, text in tags.items()}


def _items(text: str) -> list[str]:
    return re.split(r"[\s,]+", text.strip("{}[]() \n"))


def _spectral(name: str, *places: Mapping[str, str]) -> _Spectral:
    def first(pattern: re.Pattern[str]) -> tuple[str, str]:
        """The value, and the unit that its key names."""
        for tags in places:
            for key, text in tags.items():
                if (match := pattern.fullmatch(key)) and text.strip():
                    return text, match.groups("")[0] if match.groups() else ""
        return "", ""

    def value(text: str, field: str) -> tuple[float | None, str]:
        digits, unit = re.sub(r"\s*([a-zµμ]{2,})\s*$", r"|\1", text, flags=re.I).partition("|")[::2]
        return number(name, field, digits) if digits.strip() else None, unit

    (text, key_unit), (width_text, width_unit) = first(_WAVELENGTH), first(_WIDTH)
    (wavelength, own_unit), (fwhm, _) = value(text, "wavelength"), value(width_text, "fwhm")
    if fwhm and wavelength and width_unit and width_unit != key_unit:
        fwhm *= {"um": 1e3, "nm": 1}[width_unit] / (1 if wavelength > 100 else 1e3)
    good = first(_GOOD)[0].strip().lower() not in ("0", "0.0", "0.", "false")
    return _Spectral(wavelength, fwhm, own_unit or key_unit or first(_UNIT)[0], good)


def read_aux_xml(data: Path, bands: Sequence[Band]) -> tuple[tuple[Band, ...], float | None]:
    """Adds what GDAL has kept in an .aux.xml beside a file that rhopnn reads by itself, and
    returns the nodata value that it names."""
    sidecar = data.with_name(f"{data.name}.aux.xml")
    if not sidecar.is_file() or sidecar.stat().st_size > _LARGEST_SIDECAR:
        return tuple(bands), None
    profile = {"driver": "GTiff", "width": 1, "height": 1, "count": len(bands), "dtype": "float64"}
    with gdal(), MemoryFile(filename="stub.tif") as stub:
        open_dataset(stub.name, "w", **profile).close()
        folder = stub.name.split("/")[-2]
        copy = MemoryFile(sidecar.read_bytes(), dirname=folder, filename="stub.tif.aux.xml")
        with copy, open_dataset(stub.name) as source:
            return merged(bands, describe_bands(str(sidecar), source)), source.nodata
