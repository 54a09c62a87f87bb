"""GeoTIFF, VRT and whatever else GDAL opens."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window as GdalWindow

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster, check_size, is_nodata, stacked
from rhopnn_scenes.io.gdal_access import gdal, open_dataset, strictly
from rhopnn_scenes.io.provenance import LONG_DOMAIN
from rhopnn_scenes.io.readers.gdal_bands import describe_bands
from rhopnn_scenes.io.readers.geolocation import open_geolocation
from rhopnn_scenes.io.remote import RemoteFile, is_remote
from rhopnn_scenes.io.times import stated_time

_MOSTLY_OPAQUE = 0.5  # of the pixels that are not transparent; a picture is seldom so saturated


def open_gdal(name: str, located: bool = True) -> Raster:
    """Unless `located`, geolocation arrays are not looked for."""
    if is_remote(name):
        remote = RemoteFile(name)
        image = remote.attempt(partial(_open, remote.name, remote.gdal_name, located=False))
        return replace(
            image,
            files=(),
            is_slow=True,
            reader=lambda *at: remote.attempt(partial(image.reader, *at)),
        )
    # An absolute path, so that GDAL takes no file name for a URL or a driver's prefix.
    with reading(name, "an image"):
        return _open(name, str(Path(name).absolute()) if Path(name).exists() else name, located)


def _open(name: str, where: str, located: bool) -> Raster:
    with gdal(), strictly(), open_dataset(where) as source:
        if not source.count and source.subdatasets:
            raise InputError(
                f"{name}: holds several images; name one, as in {source.subdatasets[0]}"
            )
        check_size(name, source.count, source.shape)
        parts = [] if where.upper().startswith("GTIFF_DIR:") else source.subdatasets
        if len(pages := [page for page in parts if page.upper().startswith("GTIFF_DIR:")]) > 1:
            return _of_pages(name, where, len(pages), located)
        has_palette = ColorInterp.palette in source.colorinterp and _has_colours(source.colormap(1))
        alphas = [i for i, kind in enumerate(source.colorinterp, 1) if kind == ColorInterp.alpha]
        # Many programs call a fourth band alpha, though it is often infrared.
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
        (gcps, gcp_crs), described = source.gcps, describe_bands(name, source)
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
            tuple(described[number - 1] for number in numbers),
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
            tags=source.tags() | source.tags(ns=LONG_DOMAIN),
            in_colour=ColorInterp.red in source.colorinterp,
            has_palette=has_palette,
            time=stated_time(source.tags(ns="ENVI") | source.tags() | source.tags(ns="IMAGERY")),
        )


def _of_pages(name: str, where: str, count: int, located: bool) -> Raster:
    """Many cameras and programs write a page for each band. A smaller page is a preview."""
    check_size(name, count, (1, 1))
    pages = [_open(name, f"GTIFF_DIR:{n}:{where}", located) for n in range(1, count + 1)]
    largest = max(pages, key=lambda page: page.shape[0] * page.shape[1])
    kept = [page for page in pages if page.shape == largest.shape]
    if len(kept) < count:
        warn(f"{name}: {count - len(kept)} of its {count} pages are smaller, and were left out")
    if len(kept) > 1 and any(page.transform not in (None, kept[0].transform) for page in kept):
        raise InputError(
            f"{name}: its pages lie on different grids; name one, as in GTIFF_DIR:1:FILE"
        )
    return replace(stacked(kept) if len(kept) > 1 else largest, files=(Path(where),))


def _has_colours(table: dict[int, tuple[int, ...]]) -> bool:
    """False for a table that only shows each value as a grey that rises with it."""
    used = np.array([colour[:3] for colour in table.values() if any(colour[:3])]).reshape(-1, 3)
    return bool((used != used[:, :1]).any() or (np.diff(used[:, 0]) < 0).any())


def _opaque_value(source: rasterio.DatasetReader, band: int) -> float | None:
    """The value of full opacity, or None if the band holds a picture and not a mask."""
    sample = source.read(band, out_shape=tuple(min(size, 512) for size in source.shape))
    shown = sample[(sample > 0) & (sample != source.nodatavals[band - 1])]
    values, counts = np.unique(shown, return_counts=True)
    if len(values) > 2 and counts[-1] < _MOSTLY_OPAQUE * shown.size:
        return None
    return float(values[-1]) if len(values) else 1.0
