"""Which bands of the guide's files are used."""

from collections.abc import Sequence

import numpy as np

from rhopnn_runtime.errors import warn
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.band_names import band_in_file_name, is_quality
from rhopnn_scenes.opening.selection import BandChoice, bands_named

_PROBE_SIDE = 64


def chosen_bands(files: Sequence[Raster], wanted: BandChoice) -> list[Raster]:
    """Numbers count through all files, from 1. By default, quality bands and empty files are left
    out."""
    names = [
        band.name or band_in_file_name(file.name) * (file.count == 1)
        for file in files
        for band in file.bands
    ]
    if wanted is not None:
        kept = bands_named(wanted, names, "--pan-bands", "the guide", names_first=True)
    elif kept := {index for index, name in enumerate(names) if not is_quality(name)}:
        if others := [name for index, name in enumerate(names) if index not in kept]:
            warn(
                f"{files[0].name}: {', '.join(others)} say nothing of the ground's brightness, "
                "and were left out of the guide; --pan-bands chooses otherwise"
            )
    else:
        return list(files)
    chosen, first = [], 0
    for file in files:
        if own := [index for index in range(file.count) if first + index in kept]:
            chosen.append(file if len(own) == file.count else file.select(own))
        first += file.count
    if len(chosen) > 1 and wanted is None and (filled := list(filter(_bands_with_data, chosen))):
        for file in chosen:
            if file not in filled:
                warn(f"{file.name}: holds no data, and was left out of the guide")
        return filled
    return chosen


def without_empty(file: Raster) -> Raster:
    """Leaves out the bands that hold only nodata and zeros, unless all do."""
    if file.count == 1:
        return file
    kept = _bands_with_data(file)
    if len(kept) in (0, file.count):
        return file
    empty = (band.name or f"band {n + 1}" for n, band in enumerate(file.bands) if n not in kept)
    warn(f"{file.name}: {', '.join(empty)} hold no data, and were left out of the guide")
    return file.select(kept)


def _bands_with_data(file: Raster) -> list[int]:
    """A small window shows most of them at once."""
    rows, columns = (slice(n // 2, min(n // 2 + _PROBE_SIDE, n)) for n in file.shape)
    probes = enumerate(file.read_bands(range(file.count), (rows, columns)))
    return [n for n, (values, valid) in probes if np.any(values, where=valid) or _has_data(file, n)]


def _has_data(file: Raster, index: int) -> bool:
    values, valid = file.read([index])
    return bool(np.any(values, where=valid))
