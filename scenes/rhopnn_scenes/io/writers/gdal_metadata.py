"""Describes an output to GDAL, alike for a GeoTIFF and for a virtual raster."""

from typing import Any

from rasterio.crs import CRS
from rasterio.io import DatasetWriter

from rhopnn_runtime.image.windows import Shape
from rhopnn_runtime.text import one_line
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.provenance import LONG_DOMAIN, LONG_TAGS

_SMALLEST_OVERVIEW = 256  # pixels along the longer side


def profile_of(layout: Raster) -> dict[str, Any]:
    return {
        "height": layout.shape[0],
        "width": layout.shape[1],
        "count": layout.count,
        "dtype": layout.dtype,
        "nodata": layout.nodata,
        "crs": layout.crs or (CRS() if layout.gcps else None),
        "rpcs": layout.rpcs,
        **({"transform": layout.transform} if layout.transform else {"gcps": list(layout.gcps)}),
    }


def overview_factors(shape: Shape) -> list[int]:
    factors = [2]
    while max(shape) / factors[-1] > _SMALLEST_OVERVIEW and min(shape) >= 2 * factors[-1]:
        factors.append(2 * factors[-1])
    return factors if min(shape) >= 2 else []


def describe(
    dataset: DatasetWriter, layout: Raster, arrays: str, long_domain: str | None = LONG_DOMAIN
) -> None:
    """`arrays` is the path, from the dataset's folder, of a swath's longitudes and latitudes."""
    bands = layout.bands
    for name, text in layout.tags.items():
        dataset.update_tags(ns=long_domain if name in LONG_TAGS else None, **{name: text})
    dataset.scales, dataset.offsets = [b.scale for b in bands], [b.offset for b in bands]
    dataset.units = [one_line(band.unit) for band in bands]
    has_bad_bands = not all(band.good for band in bands)
    for number, band in enumerate(bands, 1):
        name = one_line(band.name)
        if band.wavelength:
            name = name or f"{band.wavelength:g} Nanometers"
            dataset.update_tags(number, wavelength=band.wavelength, wavelength_units="Nanometers")
            dataset.update_tags(
                number, "IMAGERY", CENTRAL_WAVELENGTH_UM=round(band.wavelength / 1e3, 9)
            )
        if band.fwhm:
            dataset.update_tags(number, fwhm=band.fwhm)
            dataset.update_tags(number, "IMAGERY", FWHM_UM=round(band.fwhm / 1e3, 9))
        if has_bad_bands:
            dataset.update_tags(number, bbl=int(band.good))
        dataset.set_band_description(number, name)
    if layout.geolocation:
        dataset.update_tags(
            ns="GEOLOCATION",
            SRS=(layout.crs or CRS.from_epsg(4326)).wkt,
            GEOREFERENCING_CONVENTION="PIXEL_CENTER",
            **dict.fromkeys(("X_DATASET", "Y_DATASET"), arrays),
            **dict.fromkeys(
                ("X_DATASET_RELATIVE_TO_SOURCE", "Y_DATASET_RELATIVE_TO_SOURCE"), "YES"
            ),
            **dict.fromkeys(("PIXEL_OFFSET", "LINE_OFFSET"), 0),
            **dict.fromkeys(("PIXEL_STEP", "LINE_STEP", "X_BAND"), 1),
            Y_BAND=2,
        )
