"""Where sharpened bands go: a file that is staged, verified and then renamed, or an array."""

import json
import time
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from zlib_ng.zlib_ng import crc32

from rhopnn.runs.workspace import PROGRESS
from rhopnn_runtime.errors import InputError, RhopnnError, warn
from rhopnn_runtime.files.atomic import publish, staged, sync
from rhopnn_runtime.image.encoding import Encoding, can_hold, default_nodata
from rhopnn_runtime.image.windows import spans
from rhopnn_scenes.fusion.rendering.sharpener import BandQuality
from rhopnn_scenes.image.raster import Raster, from_array
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.places import check_free_space
from rhopnn_scenes.io.writers import is_compact, writer_type
from rhopnn_scenes.io.writers.base import Writer
from rhopnn_scenes.io.writers.geotiff import GeoTiffWriter, geolocation_path
from rhopnn_scenes.scene.scene import Scene

_FIRST_FLUSH_SECONDS, _FLUSH_SECONDS = 0.15, 5  # the pause doubles from the first to the second
_VERIFIED_BYTES = 4 << 20
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")  # they would describe the file that was replaced


def output_files(path: Path, grid: Raster) -> list[Path]:
    if is_compact(path):
        return [path]
    return writer_type(path).files(path) + ([geolocation_path(path)] if grid.geolocation else [])


def item_path(output: Path) -> Path:
    return output.with_suffix(".stac.json")


def quality_path(output: Path) -> Path:
    return output.with_suffix(".quality.tif")


def check_format(path: Path | None, wanted: str) -> None:
    """`wanted` is the value of --format, which must agree with the output's name."""
    suffixes = (".vrt",) if wanted == "vrt" else GeoTiffWriter.suffixes
    if wanted != "auto" and not (path and path.suffix.lower() in suffixes):
        raise InputError(f"--format {wanted} needs an output whose name ends in {suffixes[0]}")


def output_layout(
    scene: Scene,
    dtype: np.dtype,
    has_gaps: bool,
    empty: Collection[int],
    tags: dict[str, str],
) -> Raster:
    """The guide's grid with the HS's bands, type and nodata. The bands at the positions `empty` are
    marked bad, so that other programs leave them out of plots."""
    nodata = scene.hs.declared_nodata
    if nodata is not None and not can_hold(dtype, nodata):
        warn(f"{dtype} cannot hold the nodata value {nodata:g}; using {default_nodata(dtype)}")
        nodata = default_nodata(dtype)
    if nodata is None and has_gaps:
        nodata = default_nodata(dtype)
    if nodata is not None:
        nodata = dtype.type(nodata).item()
    bands = tuple(replace(b, good=b.good and n not in empty) for n, b in enumerate(scene.bands))
    return replace(
        scene.guide,
        dtype=dtype,
        bands=bands,
        nodata=nodata,
        fill=None,
        tags=tags,
        reflectance_factor=scene.hs.reflectance_factor,
    )


def checksum_of(pixels: np.ndarray) -> int:
    return crc32(np.ascontiguousarray(pixels).data)


def verify(writer: Writer, checksums: Iterable[tuple[int, int]]) -> None:
    """GDAL meets a full disk only as it closes a file, and does not always say so."""
    writer.flush()
    pairs = list(checksums)
    for some in spans(len(pairs), _bands_at_once(writer)):
        _read_back(writer, dict(pairs[some]))
    writer.flush()


def _bands_at_once(writer: Writer) -> int:
    """Each read of rasterio's looks at every band of the file, so small bands are read together."""
    return max(_VERIFIED_BYTES // writer.band_bytes, 1)


def _read_back(writer: Writer, checksums: dict[int, int]) -> None:
    for position, pixels in zip(checksums, writer.read_some(list(checksums)), strict=True):
        if checksum_of(pixels) != checksums[position]:
            raise OSError(f"band {position + 1} reads back differently")


def drop_sidecars(path: Path) -> None:
    for suffix in _STALE_SIDECARS:
        path.with_name(path.name + suffix).unlink(missing_ok=True)


def write_small(path: Path, raster: Raster, options: dict[str, str] | None = None) -> None:
    """A GeoTIFF of a few bands that goes with the output, whole or not at all."""
    with staged(path) as scratch:
        writer = GeoTiffWriter(path, raster, options or {})
        writer.path = scratch
        writer.create()
        for position, (values, _) in enumerate(raster.read_bands(range(raster.count))):
            writer.write(position, values)
            verify(writer, [(position, checksum_of(values))])
        drop_sidecars(path)
    if raster.geolocation:
        write_small(geolocation_path(path), raster.geolocation)


class ArrayOutput:
    def __init__(self, layout: Raster) -> None:
        self.encoding = Encoding(layout.dtype, layout.nodata)
        self.layout = layout
        self.cube = np.empty((layout.count, *layout.shape), layout.dtype)
        self.qualities: list[BandQuality] = []

    def add(self, pixels: np.ndarray, quality: BandQuality) -> None:
        self.cube[len(self.qualities)] = pixels
        self.qualities.append(quality)

    def publish(self) -> None:
        """Masks the finished cube, if it has a nodata value."""
        if (nodata := self.layout.nodata) is not None:
            gaps = np.isnan(self.cube) if np.isnan(nodata) else self.cube == nodata
            self.cube = np.ma.MaskedArray(self.cube, gaps, fill_value=nodata)

    def raster(self) -> Raster:
        return from_array(self.cube, "the result", self.layout.bands)


class FileOutput:
    def __init__(
        self,
        path: Path,
        workspace: Path,
        layout: Raster,
        options: dict[str, str],
        cog: bool = False,
    ) -> None:
        self.encoding = Encoding(layout.dtype, layout.nodata)
        self.qualities: list[BandQuality] = []
        self._path, self._layout, self.checksums = path, layout, list[int]()
        kind = GeoTiffWriter if is_compact(path) else writer_type(path, cog)  # for its remainders
        # Made for the final path first, so that a refusal names the path that the user gave.
        for lost in kind(path, layout, options).lost:
            warn(f"{path}: this format cannot hold the guide's {lost}; a .tif output can")
        self._staged = workspace / "output" / path.name
        self._writer = kind(self._staged, layout, options)
        self._journal = workspace / PROGRESS / "bands.jsonl"
        self._flushed, self._flushed_bands, self._verified = time.monotonic(), 0, 0
        self._kept = 0  # the bands of an earlier run
        self._pause = _FIRST_FLUSH_SECONDS
        self._syncer = ThreadPoolExecutor(1)
        self._syncing: Future[None] | None = None

    def begin(self, other_bytes: int = 0, most: int | None = None) -> None:
        """Makes the staged file, or keeps those of its bands, up to `most`, that a broken run wrote
        whole."""
        with suppress(Exception):  # whatever a kill has left unreadable is written again
            lines = self._journal.read_text().splitlines()[:most]
            for position, (checksum, quality) in enumerate(map(json.loads, lines)):
                if checksum_of(self._writer.read(position)) != checksum:
                    break
                self.checksums.append(checksum)
                self.qualities.append(BandQuality(**quality))
        self._staged.parent.mkdir(exist_ok=True)
        self._verified = self._kept = len(self.qualities)
        if self.qualities:
            self._journal.write_text("".join(f"{line}\n" for line in lines[: len(self.qualities)]))
        else:
            self._journal.unlink(missing_ok=True)
        states = map(Path.stat, self._staged.parent.iterdir())  # Windows has no sparse ones here
        used = sum(x.st_blocks * 512 if hasattr(x, "st_blocks") else x.st_size for x in states)
        check_free_space(self._path, self._writer.disk_bytes() + other_bytes - used)
        with writing(self._path):
            if self._kept:
                self._writer.keep_only(self._kept)
            else:
                self._writer.create()

    def add(self, pixels: np.ndarray, quality: BandQuality) -> None:
        with writing(self._path):
            self._writer.write(len(self.qualities), pixels)
            if time.monotonic() - self._flushed > min(self._pause, _FLUSH_SECONDS):
                self._pause *= 2
                self._flush()
            self.checksums.append(checksum_of(pixels))
            if self._verified < self._flushed_bands:  # while the system still has it in memory
                some = range(self._verified, self._flushed_bands)[: _bands_at_once(self._writer)]
                _read_back(self._writer, {position: self.checksums[position] for position in some})
                self._verified = some.stop
            self.qualities.append(quality)
            self._journal.parent.mkdir(exist_ok=True)
            with self._journal.open("a") as journal:
                journal.write(json.dumps([self.checksums[-1], asdict(quality)]) + "\n")

    def _flush(self) -> None:
        """Also sets the disk to work, so that little is left to wait for at the end."""
        self._writer.flush()
        self._flushed, self._flushed_bands = time.monotonic(), len(self.checksums)
        if self._syncing is None or self._syncing.done():
            self._await_sync()
            self._syncing = self._syncer.submit(sync, self._writer.files(self._staged)[0])

    def _await_sync(self) -> None:
        if self._syncing:
            self._syncing.result()  # the system reports a lost write only once

    def close(self) -> None:
        self._syncer.shutdown()
        with suppress(Exception):  # the run has ended, and its own error matters more
            self._writer.flush()

    def finish(self) -> Path:
        """Returns the staged file, once it is known to be whole."""
        with writing(self._path):
            self._flush()
            # The first band is read again, to show that later writes have left the file whole.
            # A file that a broken run has had is read again in full.
            left = sorted({0, *range(0 if self._kept else self._verified, len(self.checksums))})
            verify(self._writer, ((position, self.checksums[position]) for position in left))
            self._await_sync()
        return self._staged

    def publish(self) -> None:
        self.finish()
        with writing(self._path):
            if self._writer.rearrange():
                verify(self._writer, [(0, self.checksums[0])])  # one band now spans every tile
            if self._layout.geolocation:
                write_small(geolocation_path(self._path), self._layout.geolocation)
            files = self._writer.files
            for finished, final in zip(files(self._staged), files(self._path), strict=True):
                drop_sidecars(final)
                publish(finished, final)

    def raster(self) -> Raster:
        return open_raster(self._path, "output")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except RhopnnError:
        raise
    except Exception as error:  # GDAL's errors share no public base
        raise RhopnnError(
            f"{path}: writing failed ({error.__cause__ or error}); if the disk is full, "
            "make room and run again with --resume"
        ) from error
