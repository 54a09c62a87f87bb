"""Nodata in a colour photo."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Window


def whole_pixels(raster: Raster) -> Raster:
    """A shadow can be 0 in one channel, and a roof 255. So, as in GDAL's mask of a whole dataset, a
    photo's pixel is missing only if all of its channels are. Any other image is left as it is."""
    is_photo = raster.dtype == np.uint8 or (raster.in_colour and raster.dtype.kind == "u")
    if not (is_photo and 3 <= raster.count <= 4 and raster.declared_nodata is not None):
        return raster

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        values, valid = raster.read(indexes, window)
        if not valid.all():
            valid[:] = raster.read(range(raster.count), window)[1].any(axis=0)
        return np.ma.MaskedArray(values, ~valid)

    return replace(raster, reader=read, nodata=None, fill=raster.declared_nodata)
