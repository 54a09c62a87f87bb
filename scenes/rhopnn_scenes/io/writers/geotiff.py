"""Tiled GeoTIFF, with each band in a plane of its own."""

from collections.abc import Sequence
from copy import copy
from pathlib import Path

import numpy as np
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.io import DatasetWriter, MemoryFile

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.system import usable_threads
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.gdal_access import gdal, open_dataset
from rhopnn_scenes.io.provenance import LONG_DOMAIN
from rhopnn_scenes.io.writers.base import Writer
from rhopnn_scenes.io.writers.gdal_metadata import describe, overview_factors, profile_of

_BLOCK = 256
_CLASSIC_LIMIT = 3.9e9  # bytes; a classic TIFF's offsets have 32 bits


def geolocation_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.geolocation.tif")


class GeoTiffWriter(Writer):
    suffixes = (".tif", ".tiff")
    takes_options = True
    _long_domain: str | None = LONG_DOMAIN

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        super().__init__(path, layout, {k.upper(): str(v).upper() for k, v in options.items()})
        self._dataset: DatasetWriter | None = None
        self._is_final = False  # a COG must not be opened for writing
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
        self.flush()
        self.path.unlink(missing_ok=True)  # GDAL would first try to open what a kill has left
        # Sparse only while empty: every tile gets written, since not all readers take holes.
        options = self._while_writing() | {"INTERLEAVE": "BAND", "SPARSE_OK": "TRUE"}
        profile = profile_of(self.layout) | options
        with gdal(), open_dataset(self.path, "w", driver="GTiff", **profile) as dataset:
            describe(dataset, self.layout, self._arrays_name, self._long_domain)

    def keep_only(self, count: int) -> None:
        """On a full disk, several tiles are given the same place, which GDAL would go on using. So
        the good bands move to a new file."""
        with gdal():
            dataset = self._open()
            has_remains = any(
                dataset.get_tag_item(f"BLOCK_OFFSET_{x}_{y}", "TIFF", bidx=number)
                for number in dataset.indexes[count:]
                for (y, x), _ in dataset.block_windows(number)
            )
        if has_remains:
            fresh = copy(self)
            fresh.path, fresh._dataset = self.path.with_name(f"mended-{self.path.name}"), None
            fresh.create()
            for position in range(count):
                fresh.write(position, self.read(position))
            fresh.flush()
            self.flush()
            fresh.path.replace(self.path)

    def _while_writing(self) -> dict[str, str]:
        return self.options

    def add_overviews(self, factors: list[int], resampling: str = "average") -> None:
        if factors:
            with gdal():
                self._open().build_overviews(factors, Resampling[resampling])
            self.flush()

    def _open(self) -> DatasetWriter:
        if self._dataset is None:
            sparse = self.options.get("SPARSE_OK", "FALSE")
            self._dataset = open_dataset(self.path, "r+", SPARSE_OK=sparse)
        return self._dataset

    def write(self, position: int, pixels: np.ndarray) -> None:
        with gdal():
            self._open().write(pixels[None], [position + 1])

    def read(self, position: int) -> np.ndarray:
        return self.read_some([position])[0]

    def read_some(self, positions: Sequence[int]) -> np.ndarray:
        numbers = [position + 1 for position in positions]
        with gdal():
            if self._is_final:
                with open_dataset(self.path) as dataset:
                    return dataset.read(numbers)
            return self._open().read(numbers)

    def flush(self) -> None:
        dataset, self._dataset = self._dataset, None
        if dataset is not None:
            with gdal():
                dataset.close()

    def rearrange(self) -> bool:
        if self._interleaved:  # written band by band, each tile would be rewritten once a band
            self._rewrite()
            with gdal():  # the copy has dropped the metadata domains that GDAL does not know
                describe(self._open(), self.layout, self._arrays_name)
            self.flush()
        return self._interleaved

    def _rewrite(self, **more: str) -> None:
        other = self.path.with_name(f"rearranged-{self.path.name}")
        options = self.options | more
        tile_bytes = self.layout.count * self.layout.dtype.itemsize * _BLOCK**2
        with gdal(more_cache=3 * tile_bytes):  # or a tile would be written before it is whole
            rasterio.shutil.copy(self.path, other, driver="GTiff", **options)
        other.replace(self.path)


class CogWriter(GeoTiffWriter):
    """A cloud optimised GeoTIFF (COG). GDAL's COG driver cannot write band by band, so the finished
    file is copied into that layout, as the driver itself does."""

    _long_domain = None  # the copy keeps no other domain, and cannot be changed afterwards

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        given = {name.upper(): str(value).upper() for name, value in options.items()}
        if given.get("TILED") in ("NO", "FALSE"):
            raise InputError(f"{path}: a COG must be tiled; drop --co TILED=NO")
        if layout.geolocation:
            raise InputError(f"{path}: a COG cannot hold a swath's location; drop --format cog")
        predictor = "3" if layout.dtype.kind == "f" else "2"
        usual = {"COMPRESS": "DEFLATE", "PREDICTOR": predictor, "ZLEVEL": "1"}
        given = {"INTERLEAVE": "PIXEL"} | given
        super().__init__(path, layout, given if "COMPRESS" in given else usual | given)

    def _while_writing(self) -> dict[str, str]:
        """Uncompressed, since the file is copied once more."""
        large = {"BIGTIFF": "YES"} if self._padded_bytes() > _CLASSIC_LIMIT / 1.5 else {}
        kept = "TILED", "BLOCKXSIZE", "BLOCKYSIZE", "PHOTOMETRIC"
        return {name: self.options[name] for name in kept} | large

    def disk_bytes(self) -> int:
        return 3 * self._padded_bytes()  # two copies, with their overviews

    def rearrange(self) -> bool:
        self.add_overviews(overview_factors(self.layout.shape))
        threads = self.options.get("NUM_THREADS", str(usable_threads()))
        self._rewrite(COPY_SRC_OVERVIEWS="YES", NUM_THREADS=threads)
        self._is_final = True
        return True
