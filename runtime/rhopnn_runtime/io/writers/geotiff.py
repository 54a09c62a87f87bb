"""Tiled GeoTIFF, with each band in a plane of its own."""

from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.crs import CRS
from rasterio.io import DatasetWriter, MemoryFile

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.io.gdal_access import gdal, open_dataset
from rhopnn_runtime.io.provenance import LONG_DOMAIN, LONG_TAGS
from rhopnn_runtime.io.writers.base import Writer
from rhopnn_runtime.text import one_line

_BLOCK = 256
_CLASSIC_LIMIT = 3.9e9  # bytes; a classic TIFF's offsets have 32 bits


def geolocation_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.geolocation.tif")


class GeoTiffWriter(Writer):
    suffixes = (".tif", ".tiff")
    takes_options = True

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        super().__init__(path, layout, {k.upper(): str(v).upper() for k, v in options.items()})
        self._dataset: DatasetWriter | None = None
        self._arrays_name = geolocation_path(path).name
        self._sides = [min(_BLOCK, -(-size // 16) * 16) for size in layout.shape]
        self._interleaved = self.options.get("INTERLEAVE", "BAND") != "BAND"
        large = self._padded_bytes() > _CLASSIC_LIMIT / (1.5 if "COMPRESS" in self.options else 1)
        if large and self.options.get("BIGTIFF") in ("NO", "FALSE"):
            raise InputError(f"{path}: is too large for a classic TIFF; drop --co BIGTIFF=NO")
        self.options = {
            "TILED": "YES",
            "BLOCKYSIZE": str(self._sides[0]),
            "BLOCKXSIZE": str(self._sides[1]),
            "INTERLEAVE": "BAND",
            "PHOTOMETRIC": "MINISBLACK",  # or GDAL makes a fourth 8-bit band alpha
            **self.options,
            **({"BIGTIFF": "YES"} if large else {}),
        }
        if options:
            self._try_options()

    def _padded_bytes(self) -> int:
        height, width = (
            -(-n // side) * side for n, side in zip(self.layout.shape, self._sides, strict=True)
        )
        return self.layout.count * height * width * self.layout.dtype.itemsize

    def disk_bytes(self) -> int:
        return self._padded_bytes() * (2 if self._interleaved else 1)

    def _try_options(self) -> None:
        dtype, count = self.layout.dtype, min(self.layout.count, 4)
        top = min(np.iinfo(dtype).max, 2**40) if dtype.kind in "iu" else 1
        probe = (np.random.default_rng(0).random((count, 32, 32)) * top).astype(dtype)
        given = ", ".join(f"{key}={value}" for key, value in self.options.items())
        try:
            with gdal(), MemoryFile() as file:
                profile = {
                    "driver": "GTiff",
                    "width": 32,
                    "height": 32,
                    "count": count,
                    "dtype": dtype,
                }
                with open_dataset(file.name, "w", **profile, **self.options) as dataset:
                    dataset.write(probe)
                with open_dataset(file.name) as dataset:
                    exact, compressed = np.array_equal(dataset.read(), probe), dataset.compression
        except Exception as error:
            raise InputError(
                f"--co: GDAL refuses {given} ({error.__cause__ or error}); "
                "see the options of its GTiff driver"
            ) from error
        if not exact:
            raise InputError(
                f"--co: {given} loses data, which would break the spectral bound; "
                "choose lossless options"
            )
        if not compressed and self.options.get("COMPRESS", "NONE") != "NONE":
            raise InputError(
                f"--co: this GDAL has no COMPRESS={self.options['COMPRESS']}; try DEFLATE"
            )

    def create(self) -> None:
        layout = self.layout
        self.flush()
        self.path.unlink(missing_ok=True)  # GDAL would first try to open what a kill has left
        profile: dict[str, Any] = {
            "driver": "GTiff",
            "height": layout.shape[0],
            "width": layout.shape[1],
            "count": layout.count,
            "dtype": layout.dtype,
            "nodata": layout.nodata,
            "crs": layout.crs or (CRS() if layout.gcps else None),
            "rpcs": layout.rpcs,
            **(
                {"transform": layout.transform} if layout.transform else {"gcps": list(layout.gcps)}
            ),
            # Sparse only while empty: every tile gets written, since not all readers take holes.
            **{**self.options, "INTERLEAVE": "BAND", "SPARSE_OK": "TRUE"},
        }
        with gdal(), open_dataset(self.path, "w", **profile) as dataset:
            self._describe(dataset)

    def _describe(self, dataset: DatasetWriter) -> None:
        bands = self.layout.bands
        for name, text in self.layout.tags.items():
            dataset.update_tags(ns=LONG_DOMAIN if name in LONG_TAGS else None, **{name: text})
        dataset.scales, dataset.offsets = [b.scale for b in bands], [b.offset for b in bands]
        dataset.units = [one_line(band.unit) for band in bands]
        for number, band in enumerate(bands, 1):
            name = one_line(band.name)
            if band.wavelength:
                name = name or f"{band.wavelength:g} Nanometers"
                dataset.update_tags(
                    number, wavelength=band.wavelength, wavelength_units="Nanometers"
                )
                dataset.update_tags(
                    number, "IMAGERY", CENTRAL_WAVELENGTH_UM=round(band.wavelength / 1e3, 9)
                )
            if band.fwhm:
                dataset.update_tags(number, fwhm=band.fwhm)
                dataset.update_tags(number, "IMAGERY", FWHM_UM=round(band.fwhm / 1e3, 9))
            if not all(other.good for other in bands):
                dataset.update_tags(number, bbl=int(band.good))
            dataset.set_band_description(number, name)
        if self.layout.geolocation:
            arrays = self._arrays_name
            dataset.update_tags(
                ns="GEOLOCATION",
                SRS=(self.layout.crs or CRS.from_epsg(4326)).wkt,
                GEOREFERENCING_CONVENTION="PIXEL_CENTER",
                **dict.fromkeys(("X_DATASET", "Y_DATASET"), arrays),
                **dict.fromkeys(
                    ("X_DATASET_RELATIVE_TO_SOURCE", "Y_DATASET_RELATIVE_TO_SOURCE"), "YES"
                ),
                **dict.fromkeys(("PIXEL_OFFSET", "LINE_OFFSET"), 0),
                **dict.fromkeys(("PIXEL_STEP", "LINE_STEP", "X_BAND"), 1),
                Y_BAND=2,
            )

    def _open(self) -> DatasetWriter:
        if self._dataset is None:
            sparse = self.options.get("SPARSE_OK", "FALSE")
            self._dataset = open_dataset(self.path, "r+", SPARSE_OK=sparse)
        return self._dataset

    def write(self, position: int, pixels: np.ndarray) -> None:
        with gdal():
            self._open().write(pixels[None], [position + 1])

    def read(self, position: int) -> np.ndarray:
        with gdal():
            return self._open().read(position + 1)

    def flush(self) -> None:
        dataset, self._dataset = self._dataset, None
        if dataset is not None:
            with gdal():
                dataset.close()

    def rearrange(self) -> bool:
        if self._interleaved:  # written band by band, each tile would be rewritten once a band
            copy = self.path.with_name(f"interleaved-{self.path.name}")
            with gdal():
                rasterio.shutil.copy(self.path, copy, driver="GTiff", **self.options)
            copy.replace(self.path)
        return self._interleaved
