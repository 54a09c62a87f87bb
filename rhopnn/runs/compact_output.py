"""A compact output: its parts are staged and verified, and then renamed into place together."""

import json
import math
import re
import shutil
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from rhopnn.runs.fingerprint import digest
from rhopnn.runs.leftovers import note_leftover
from rhopnn.runs.output import (
    FileOutput,
    checksum_of,
    drop_sidecars,
    verify,
    write_small,
    writing,
)
from rhopnn.runs.workspace import PROGRESS
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.atomic import publish, staged, sync
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_scenes.fusion.arrays.quantising import takes_16_bits
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.fusion.methods.recipes import NetworkRecipe
from rhopnn_scenes.fusion.rendering.compact import CompactBand
from rhopnn_scenes.fusion.rendering.remainder_grid import remainder_axes
from rhopnn_scenes.fusion.rendering.sharpener import BandQuality
from rhopnn_scenes.image.raster import Raster, from_array
from rhopnn_scenes.io.compact.documents import write_cube, write_sums
from rhopnn_scenes.io.compact.formula import GEOLOCATION, REMAINDERS, SUMS, Formula
from rhopnn_scenes.io.compact.parsing import parts_folder
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.writers.gdal_metadata import overview_factors
from rhopnn_scenes.io.writers.geotiff import GeoTiffWriter
from rhopnn_scenes.scene.sampling import Sampling

_OPTIONS = "COMPRESS", "PREDICTOR", "ZLEVEL", "ZSTD_LEVEL", "NUM_THREADS"
_MASK_OPTIONS = {"COMPRESS": "DEFLATE", "ZLEVEL": "1"}


def check_compact(
    path: Path, method: Method, culprit: str, dtype: np.dtype, options: dict[str, str]
) -> None:
    """Refuses a run that cannot be written this way. `culprit` names what chose the method."""
    if issubclass(method.recipe, NetworkRecipe) and not method.mixes_components:
        raise InputError(
            f"{path}: a .vrt mixes its bands from a few sharp components, but {culprit} "
            "sharpens each band on its own; write a .tif instead"
        )
    if dtype.name in ("int8", "int64", "uint64"):
        raise InputError(
            f"{path}: not every GDAL can compute a .vrt in {dtype}; choose another --dtype"
        )
    if unknown := [name for name in options if name.upper() not in _OPTIONS]:
        raise InputError(
            f"{path}: --co {unknown[0]} does not apply to a .vrt, which takes {', '.join(_OPTIONS)}"
        )


class CompactOutput:
    """`images` is the most sharp images that the bands may be mixed from."""

    def __init__(
        self,
        path: Path,
        workspace: Path,
        layout: Raster,
        options: dict[str, str],
        sampling: Sampling,
        images: int,
    ) -> None:
        self.encoding = Encoding(layout.dtype, layout.nodata)
        self._path, self._layout, self._options, self._workspace = path, layout, options, workspace
        dtype = np.dtype(np.int16 if takes_16_bits(layout.dtype) else np.float32)
        shape = layout.count, *(axis.hs_size for axis in remainder_axes(sampling))
        coarse = from_array(np.broadcast_to(dtype.type(0), shape), REMAINDERS)
        self._remainders = FileOutput(path, workspace, coarse, _blocks_for(coarse) | options)
        self._sharp_bytes = int(1.2 * images * dtype.itemsize * np.prod(layout.shape))
        self._stored = workspace / PROGRESS / "images"
        self._journal = workspace / PROGRESS / "formulas.jsonl"
        self._formulas: list[Formula] = []

    @property
    def qualities(self) -> list[BandQuality]:
        return self._remainders.qualities

    def begin(self, other_bytes: int = 0) -> None:
        """Keeps the bands that a broken run wrote whole."""
        with suppress(OSError, ValueError, TypeError):
            for line in self._journal.read_text().splitlines():
                formula = Formula(**json.loads(line))
                if not all((self._stored / name).is_file() for name in formula.files):
                    break
                self._formulas.append(formula)
        self._remainders.begin(other_bytes + self._sharp_bytes, len(self._formulas))
        del self._formulas[len(self.qualities) :]
        if self._journal.exists():
            self._journal.write_text("".join(map(_line, self._formulas)))

    def store_sharp(self, pixels: np.ndarray) -> str:
        return self._store("sharp", pixels, self._options, "average")

    def store_mask(self, shown: np.ndarray) -> str:
        return self._store("mask", shown * np.uint8(255), _MASK_OPTIONS, "nearest")

    def _store(
        self, kind: str, pixels: np.ndarray, options: dict[str, str], resampling: str
    ) -> str:
        """A file is named after its pixels, so bands and resumed runs can share it safely."""
        checksum = checksum_of(pixels)
        path = self._stored / f"{kind}-{checksum:08x}.tif"
        if path.exists():
            return path.name
        raster = from_array(pixels, path.name)
        with writing(self._path):
            self._stored.mkdir(parents=True, exist_ok=True)
            with staged(path) as scratch:
                writer = GeoTiffWriter(scratch, raster, _blocks_for(raster) | options)
                writer.create()
                writer.write(0, pixels)
                # An overview at half the size would add a quarter, and save little time.
                writer.add_overviews(overview_factors(raster.shape)[1:], resampling)
                verify(writer, [(0, checksum)])
        return path.name

    def add(self, band: CompactBand, quality: BandQuality) -> None:
        with writing(self._path):
            self._journal.parent.mkdir(exist_ok=True)
            with self._journal.open("a") as journal:
                journal.write(_line(band.formula))
        self._formulas.append(band.formula)
        self._remainders.add(band.remainder, quality)

    def close(self) -> None:
        self._remainders.close()

    def publish(self) -> None:
        """The folder's name follows from its content, so the .vrt that is replaced keeps its own
        parts until the new one has taken its place."""
        remainders, path = self._remainders.finish(), self._path
        mark = digest(
            [
                self._remainders.checksums,
                [*map(asdict, self._formulas)],
                dict(self._layout.tags),
                self._options,
            ]
        )
        final = path.with_name(f"{re.sub(r'[^A-Za-z0-9_.-]', '_', path.stem)}.parts-{mark[:8]}")
        folder, cube = self._workspace / "parts", self._workspace / "cube.vrt"
        with writing(path):
            self._gather(folder, remainders)
            write_cube(cube, self._layout, self._formulas, final.name)
            for parts in filter(None, (parts_folder(path), final)):
                note_leftover(self._workspace, parts)  # whichever no .vrt uses in the end
            if final.exists():  # from the same run, but it may have been damaged since
                for file in folder.iterdir():
                    file.replace(final / file.name)
            else:
                folder.rename(final)
            drop_sidecars(path)
            publish(cube, path)

    def _gather(self, folder: Path, remainders: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        write_sums(folder / SUMS, self._layout, self._formulas)
        sync(folder / SUMS)
        if self._layout.geolocation:
            write_small(folder / GEOLOCATION, self._layout.geolocation)
        remainders.replace(folder / REMAINDERS)
        for name in {name for formula in self._formulas for name in formula.files}:
            (self._stored / name).replace(folder / name)

    def raster(self) -> Raster:
        return open_raster(self._path, "output")


def _line(formula: Formula) -> str:
    return json.dumps(asdict(formula)) + "\n"


def _blocks_for(raster: Raster) -> dict[str, str]:
    """A size of tile that pads the image little."""
    sides = (16 * math.ceil(size / math.ceil(size / 256) / 16) for size in raster.shape)
    return dict(zip(("BLOCKYSIZE", "BLOCKXSIZE"), map(str, sides), strict=True))
