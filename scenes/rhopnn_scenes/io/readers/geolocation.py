"""Arrays of longitude and latitude, which GDAL describes in a GEOLOCATION metadata domain."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_scenes.image.longitudes import unbroken
from rhopnn_scenes.image.raster import Band, Raster, computed

BANDS = Band(name="longitude"), Band(name="latitude")


def open_geolocation(
    name: str, tags: Mapping[str, str], shape: Shape, opener: Callable[[str], Raster]
) -> Raster | None:
    """The position of every pixel's centre, interpolated if the arrays hold fewer."""
    if not {"X_DATASET", "Y_DATASET"} <= set(tags):
        return None
    places = [_place(name, tags, axis) for axis in "XY"]
    if not all(places):
        warn(f"{name}: its geolocation arrays are not beside it, and were left out")
        return None
    sources = [
        opener(str(place)).select([int(tags.get(f"{axis}_BAND", 1)) - 1])
        for place, axis in zip(places, "XY", strict=True)
    ]
    inset = 0.5 if tags.get("GEOREFERENCING_CONVENTION", "").upper() == "PIXEL_CENTER" else 0
    rows, columns = (
        (np.arange(size) + 0.5 - float(tags.get(f"{axis}_OFFSET", 0)))
        / float(tags.get(f"{axis}_STEP", 1))
        - inset
        for axis, size in zip(("LINE", "PIXEL"), shape, strict=True)
    )

    @cache
    def samples(index: int) -> np.ndarray:
        (values,), (valid,) = sources[index].read([0])
        known = np.where(valid, values, np.nan)
        if not index and np.nanmax(abs(known), initial=0) <= 360:
            known = unbroken(known)
        # One row for each array describes a regular grid.
        return known.T if index and len(known) == 1 else known

    def window_of(index: int, window: Window) -> np.ndarray:
        return _along(_along(samples(index), rows[window[0]]).T, columns[window[1]]).T

    arrays = computed(f"the geolocation of {name}", shape, BANDS, window_of)
    return replace(arrays, files=tuple(file for source in sources for file in source.files))


def _place(name: str, tags: Mapping[str, str], axis: str) -> Path | str | None:
    """A file on this machine, or a part of the image's own file."""
    text = tags[f"{axis}_DATASET"]
    if text.startswith(("NETCDF:", "HDF5:")) and Path(name).name in text:
        return text
    beside = Path(name).parent / text
    return next((path.absolute() for path in (beside, Path(text)) if path.is_file()), None)


def _along(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Linear interpolation along the first axis, which continues beyond its ends."""
    below = np.floor(positions).astype(int).clip(0, max(len(values) - 2, 0))
    share, above = (positions - below)[:, None], np.minimum(below + 1, len(values) - 1)
    low, high = values[below].astype(float), values[above]
    return np.where(share == 0, low, np.where(share == 1, high, low + share * (high - low)))
