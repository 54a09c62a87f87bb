"""SNAP's description of its bands, which is its .dim file, and also lies inside its GeoTIFFs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.io.spectral import number


def is_snaps(root: Element) -> bool:
    """SPOT and Pléiades use the same kind of document, with other profiles."""
    return root.findtext(".//METADATA_PROFILE", "").strip().startswith("BEAM")


def listed_bands(root: Element) -> list[Element]:
    return root.findall("Image_Interpretation/Spectral_Band_Info")


def says(info: Element, tag: str) -> bool:
    return info.findtext(tag, "").strip().lower() == "true"


def spectral_among(name: object, infos: Sequence[Element]) -> list[int]:
    """The positions of the bands to read. Flags and angles beside a spectrum are left out."""
    has_wavelength = [bool(_stated(name, info, "BAND_WAVELEN")) for info in infos]
    kept = [n for n, has in enumerate(has_wavelength) if has or not any(has_wavelength)]
    if others := [info.findtext("BAND_NAME", "") for n, info in enumerate(infos) if n not in kept]:
        warn(f"{name}: {', '.join(others)} have no wavelength, and were left out")
    return kept


def as_described(raster: Raster, infos: Sequence[Element]) -> Raster:
    """`infos` has an item for each band. SNAP writes raw counts even into a file of floats, so each
    band's scale and nodata hold as they are stated."""
    kept = spectral_among(raster.name, infos)
    bands, nodatas = zip(*(_described(raster.name, infos[n]) for n in kept), strict=True)
    return replace(raster.select(kept), bands=bands).with_nodata_by_band(nodatas)


def _stated(name: object, info: Element, tag: str, default: float = 0) -> float:
    return number(name, tag, info.findtext(tag, "").strip() or default)


def _described(name: object, info: Element) -> tuple[Band, float | None]:
    value = partial(_stated, name, info)
    label, unit = (info.findtext(tag, "").strip() for tag in ("BAND_NAME", "PHYSICAL_UNIT"))
    if says(info, "LOG10_SCALED"):
        raise InputError(f"{name}: {label} is stored as a logarithm; convert it to float32 in SNAP")
    spectral = value("BAND_WAVELEN") or None, value("BANDWIDTH") or None
    band = Band(*spectral, value("SCALING_FACTOR", 1), value("SCALING_OFFSET"), label, unit)
    return band, value("NO_DATA_VALUE") if says(info, "NO_DATA_VALUE_USED") else None
