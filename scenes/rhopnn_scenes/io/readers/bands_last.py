"""An array of (rows, columns, bands) that was saved as if its rows were the bands."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rhopnn_runtime.errors import warn
from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.image.sizes import fitting_band_axes
from rhopnn_scenes.io.scratch import held


def with_rows_as_bands_undone(raster: Raster, guide_shape: Shape | None, is_guide: bool) -> Raster:
    """tifffile and imageio write such an array with a page for each row. It is then read whole."""
    shape = height, width, count = raster.count, *raster.shape
    is_described = any(band.wavelength for band in raster.bands)
    if height == 1 or is_described or raster.transform or raster.gcps or raster.rpcs:
        return raster
    if guide_shape:
        is_last = fitting_band_axes(shape, guide_shape) == [2]
    else:
        is_last = is_guide and count < height and _stated_shape(raster) == [*shape]
    if not is_last:
        return raster
    warn(
        f"{raster.name} has a page or a band for each row, and was read as {height} x {width} "
        f"pixels in {count} bands"
    )

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        pages = raster.read(range(height)[window[0]], (window[1], slice(0, count)))
        values, valid = (x.transpose(2, 0, 1).take(indexes, axis=0) for x in pages)
        return np.ma.MaskedArray(values, ~valid)

    return held(replace(raster, shape=(height, width), bands=(Band(),) * count, reader=read))


def _stated_shape(raster: Raster) -> object:
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        return json.loads(raster.tags["TIFFTAG_IMAGEDESCRIPTION"])["shape"]
    return None
