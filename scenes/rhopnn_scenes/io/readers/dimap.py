"""SNAP's description of its bands, which is its .dim file, and also lies inside its GeoTIFFs."""

from collections.abc import Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Band, Raster, stacked
from rhopnn_scenes.io.spectral import number


def is_snaps(root: Element) -> bool:
    """SPOT and Pléiades use the same kind of document, with other profiles."""
    return root.findtext(".//METADATA_PROFILE", "").strip().startswith("BEAM")


def listed_bands(root: Element) -> list[Element]:
    return root.findall("Image_Interpretation/Spectral_Band_Info")


def says(info: Element, tag: str) -> bool:
    return info.findtext(tag, "").strip().lower() == "true"


def as_described(raster: Raster, infos: Sequence[Element]) -> Raster:
    """`infos` has an item for each band. Flags and angles beside a spectrum are left out."""
    described = [_described(raster, info) for info in infos]
    kept = [n for n, (band, _) in enumerate(described) if band.wavelength] or range(len(infos))
    if others := [band.name for n, (band, _) in enumerate(described) if n not in kept]:
        warn(f"{raster.name}: {', '.join(others)} have no wavelength, and were left out")
    for index in kept:
        if says(infos[index], "LOG10_SCALED"):
            raise InputError(
                f"{raster.name}: {described[index][0].name} is stored as a logarithm; convert it "
                "to float32 in SNAP"
            )
    raster = replace(raster, bands=tuple(band for band, _ in described))
    if len(nodatas := {str(described[n][1]): described[n][1] for n in kept}) == 1:
        (nodata,) = nodatas.values()
        return replace(raster.select(kept), nodata=raster.nodata if nodata is None else nodata)
    parts = [replace(raster.select([n]), nodata=described[n][1]) for n in kept]
    return replace(stacked(parts), files=raster.files)


def _described(raster: Raster, info: Element) -> tuple[Band, float | None]:
    def value(tag: str, default: float = 0) -> float:
        return number(raster.name, tag, info.findtext(tag, "").strip() or default)

    scale, offset = value("SCALING_FACTOR", 1), value("SCALING_OFFSET")
    nodata = value("NO_DATA_VALUE") if says(info, "NO_DATA_VALUE_USED") else None
    if raster.dtype.kind == "f" and "int" in info.findtext("DATA_TYPE", ""):
        # Counts become floats only by being scaled, as SNAP does when it exports them.
        nodata = None if nodata is None else float(np.float32(nodata * scale + offset))
        scale, offset = 1, 0
    name, unit = (info.findtext(tag, "").strip() for tag in ("BAND_NAME", "PHYSICAL_UNIT"))
    wavelength, fwhm = value("BAND_WAVELEN") or None, value("BANDWIDTH") or None
    return Band(wavelength, fwhm, scale, offset, name, unit), nodata
