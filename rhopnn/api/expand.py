"""`expand`: writes a compact output out in full."""

from __future__ import annotations

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rasterio.transform import array_bounds

from rhopnn.api.keywords import takes
from rhopnn.api.options import ExpandOptions
from rhopnn.runs.choices import PathLike
from rhopnn.runs.companions import retire_companions
from rhopnn.runs.fingerprint import creation_options, digest
from rhopnn.runs.output import FileOutput, check_format, output_files
from rhopnn.runs.progress import track
from rhopnn.runs.request import Request
from rhopnn.runs.workspace import has_published, workspace
from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.windows import whole
from rhopnn_runtime.text import ranges
from rhopnn_scenes.fusion.rendering.sharpener import BandQuality
from rhopnn_scenes.image.raster import MAX_BANDS, Raster
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.places import check_resumable_outputs
from rhopnn_scenes.io.provenance import ALL_TAGS, provenance
from rhopnn_scenes.io.watch import Watch
from rhopnn_scenes.io.writers import is_compact
from rhopnn_scenes.opening.selection import bounds_window, choose_bands, in_units_of, ranges_in

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(ExpandOptions)
def expand(cube: PathLike, *, output: PathLike, **options: Unpack[ExpandOptions]) -> dict[str, Any]:
    """Writes a compact output (.vrt) out in full, much faster than GDAL would. It needs no torch.

    Args:
        cube: The compact output. Any other output of rhopnn is cut or converted in the same way.
        output: The file to write: .tif, .hdr or .img (ENVI), or .mat.

    Returns:
        A dict of "output", "height", "width" and "bands". Each item of "bands" has the band's
        number in `cube`, its "wavelength", and whether it is "good".

    Raises:
        InputError: A file or an option cannot be used.
        RhopnnError: Writing failed, for instance because the disk is full.

    Example:
        rhopnn.expand("cube.vrt", output="visible.tif", wavelengths="400-700")
    """
    request, path = Request(options), Path(output)
    if is_compact(path):
        raise InputError(f"{path}: expand writes whole pixels, and no .vrt; end the name in .tif")
    source = open_raster(cube, "compact")
    if not provenance(source):
        raise InputError(f"{source.name}: was not made by rhopnn; convert it with gdal_translate")
    inputs = Watch(source.files)
    indexes = choose_bands(source, request.given("bands"), request.given("wavelengths"))
    bounds = in_units_of(source, request.given("bounds"), request.given("bounds_crs"))
    window = whole(source.shape) if bounds is None else bounds_window(source, bounds)
    part = source.select(indexes).crop(window)
    identity = {
        "input": digest([dict(source.tags), [file.stat().st_mtime_ns for file in source.files]]),
        "selection": digest([indexes, window]),
        "output options": digest(creation_options(request)),
    }
    tags = _tags(source, part, indexes, digest(identity))
    layout = replace(part, nodata=source.declared_nodata, tags=tags)
    check_format(path, request.format)
    check_resumable_outputs(
        output_files(path, layout),
        source.files,
        request.overwrite,
        lambda file: request.resume and _is_own(path, file, digest(identity)),
    )
    with workspace(path, identity, request.resume) as folder:
        options_for_file = request.creation_options, request.format == "cog"
        with closing(FileOutput(path, folder, layout, *options_for_file)) as target:
            target.begin()
            _copy(part, target, request)
            inputs.check()
            retire_companions(path, [*output_files(path, layout), *source.files], request.overwrite)
            target.publish()
    bands = [
        {"band": index + 1, "wavelength": band.wavelength, "good": band.good}
        for index, band in zip(indexes, part.bands, strict=True)
    ]
    return {"output": path, "height": part.shape[0], "width": part.shape[1], "bands": bands}


def _is_own(output: Path, file: Path, fingerprint: str) -> bool:
    """Whether the run that is being resumed wrote the file. Its workspace may be gone already."""
    if (known := has_published(output, file)) is not None:
        return known
    with suppress(InputError):
        return provenance(open_raster(output, "output")).get("expansion") == fingerprint
    return False


def _copy(source: Raster, target: FileOutput, request: Request) -> None:
    done, count = len(target.qualities), source.count
    with ThreadPoolExecutor(1) as writer:
        writing = writer.submit(lambda: None)
        for position in track(range(done, count), "Expanding", count, request.progress, done):
            with reading(source.name, "an image"):
                (pixels,) = np.ma.getdata(source.reader([position], whole(source.shape)))
            writing.result()
            writing = writer.submit(target.add, pixels, BandQuality(None, None))
        writing.result()


def _tags(
    source: Raster, part: Raster, indexes: tuple[int, ...], fingerprint: str
) -> dict[str, str]:
    """The record of how the cube was made, brought up to date so that `evaluate` can follow it."""
    made = provenance(source)
    if part.count < source.count and isinstance(made.get("input_bands"), str):
        runs = ranges_in(made["input_bands"], "--bands", "1-40,55")
        numbers = [n for low, high in runs for n in range(int(low), int(min(high, MAX_BANDS)) + 1)]
        known = len(numbers) == source.count
        made["input_bands"] = ranges(numbers[index] for index in indexes) if known else None
    if part.shape != source.shape:
        edges = part.transform and array_bounds(*part.shape, part.transform)
        made |= {"bounds": edges, "margin": True}
    made.pop("fingerprint", None)  # that is of the run which made the source
    made["expansion"] = fingerprint
    kept = {n: text for n, text in source.tags.items() if n in (*ALL_TAGS, "RHOPNN_VERSION")}
    return kept | {"RHOPNN": json.dumps(made, separators=(",", ":"))}
