"""GeoTIFF, VRT and whatever else GDAL opens."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window as GdalWindow

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.raster import Band, Raster, check_size, is_nodata
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.io.gdal_access import gdal, open_dataset, strictly
from rhopnn_runtime.io.provenance import FIELD_DOMAIN
from rhopnn_runtime.io.readers.geolocation import open_geolocation
from rhopnn_runtime.io.spectral import in_nanometres, number

_IN_DESCRIPTION = re.compile(r"(\d+(?:\.\d+)?)\s*(nanometers?|micrometers?|nm|[uµ]m)\b", re.I)


def open_gdal(name: str, located: bool = True) -> Raster:
    """Unless `located`, geolocation arrays are not looked for."""
    # An absolute path, so that GDAL takes no file name for a URL or a driver's prefix.
    where = str(Path(name).absolute()) if Path(name).exists() else name
    with reading(name, "an image"), gdal(), strictly(), open_dataset(where) as source:
        if not source.count and source.subdatasets:
            raise InputError(
                f"{name}: holds several images; name one, as in {source.subdatasets[0]}"
            )
        check_size(name, source.count, source.shape)
        alphas = [i for i, kind in enumerate(source.colorinterp, 1) if kind == ColorInterp.alpha]
        # GDAL calls the fourth of four 8-bit bands alpha by default, though it is often infrared.
        opaque = _opaque_value(source, alphas[0]) if alphas else None
        alpha = None if opaque is None else alphas[0]
        numbers = [i for i in source.indexes if i != alpha]
        dtype = np.result_type(*(source.dtypes[i - 1] for i in numbers))
        nodatas = [source.nodatavals[i - 1] for i in numbers]
        has_mask = [
            flags not in ([MaskFlags.all_valid], [MaskFlags.nodata])
            and MaskFlags.alpha not in flags
            for flags in source.mask_flag_enums
        ]
        uniform = len(set(source.dtypes)) == 1
        gcps, gcp_crs = source.gcps
        if source.transform.is_degenerate:
            raise InputError(f"{name}: has a pixel size of 0; mend its georeferencing")

        def read(indexes: Sequence[int], window: Window) -> np.ndarray:
            area, chosen = GdalWindow.from_slices(*window), [numbers[i] for i in indexes]
            with gdal(), open_dataset(where) as dataset:
                if uniform:
                    values = dataset.read(chosen, window=area)
                else:
                    values = np.stack(
                        [dataset.read(i, window=area, out_dtype=dtype) for i in chosen]
                    )
                missing = np.zeros(values.shape, bool)
                for band, gaps, index in zip(values, missing, indexes, strict=True):
                    if nodatas[index] is not None:
                        gaps |= is_nodata(band, nodatas[index])
                    if has_mask[numbers[index] - 1]:
                        gaps |= dataset.read_masks(numbers[index], window=area) == 0
                if alpha:
                    missing |= dataset.read(alpha, window=area) < opaque
            return np.ma.MaskedArray(values, missing)

        swath = source.tags(ns="GEOLOCATION") if located and source.transform.is_identity else {}
        geolocation = open_geolocation(name, swath, source.shape, partial(open_gdal, located=False))
        return Raster(
            name,
            source.shape,
            dtype,
            _bands(name, source, numbers),
            read,
            fill=next((value for value in nodatas if value is not None), None),
            crs=CRS.from_user_input(swath["SRS"])
            if geolocation and swath.get("SRS") and not gcps
            else source.crs or gcp_crs,
            transform=None if source.transform.is_identity else source.transform,
            gcps=tuple(gcps),
            rpcs=source.rpcs,
            geolocation=geolocation,
            files=(*map(Path, source.files), *(geolocation.files if geolocation else ())),
            tags=source.tags() | source.tags(ns=FIELD_DOMAIN),
        )


def _opaque_value(source: rasterio.DatasetReader, band: int) -> float | None:
    """The value of full opacity, or None if the band holds a picture and not a mask."""
    sample = source.read(band, out_shape=tuple(min(size, 512) for size in source.shape))
    values, counts = np.unique(sample, return_counts=True)
    is_default = (source.count, band, source.dtypes[0]) == (4, 4, "uint8")
    if is_default and len(values) > 2 and counts[values % 255 == 0].sum() < 0.6 * sample.size:
        return None
    return float(values[-1]) or 1.0


def _bands(name: str, source: rasterio.DatasetReader, numbers: list[int]) -> tuple[Band, ...]:
    shared = {key.lower(): value for key, value in (source.tags() | source.tags(ns="ENVI")).items()}
    listed = {
        key: values
        for key in ("wavelength", "fwhm", "bbl")
        if len(values := shared.get(key, "").strip("{} ").split(",")) == source.count
    }
    descriptions, scales, offsets, units = (
        source.descriptions, source.scales, source.offsets, source.units,
    )  # fmt: skip
    bands = []
    for index in (band - 1 for band in numbers):
        tags = {key: values[index] for key, values in listed.items()}
        tags["wavelength_units"] = shared.get("wavelength_units", "")
        tags |= {key.lower(): value for key, value in source.tags(index + 1).items()}
        if not tags.get("wavelength"):
            imagery = source.tags(index + 1, ns="IMAGERY")
            if "CENTRAL_WAVELENGTH_UM" in imagery:
                tags["wavelength"], tags["wavelength_units"] = (
                    imagery["CENTRAL_WAVELENGTH_UM"],
                    "um",
                )
                tags["fwhm"] = imagery.get("FWHM_UM", "")
            elif match := _IN_DESCRIPTION.search(descriptions[index] or ""):
                tags["wavelength"], tags["wavelength_units"] = match.groups()
        wavelength, fwhm, good = (
            number(name, f"{key} of band {index + 1}", tags[key]) if tags.get(key) else None
            for key in ("wavelength", "fwhm", "bbl")
        )
        (wavelength,), (fwhm,) = in_nanometres(name, [wavelength], [fwhm], tags["wavelength_units"])
        label, unit = descriptions[index] or "", units[index] or ""
        bands.append(Band(wavelength, fwhm, scales[index], offsets[index], label, unit, good != 0))
    return tuple(bands)
