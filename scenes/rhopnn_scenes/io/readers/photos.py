"""What is special about a photo: its nodata, and the way that the camera was held."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster

# For each EXIF orientation: whether to swap the axes, and then to reverse the rows and the columns.
_TURNS = {
    "2": (False, False, True), "3": (False, True, True), "4": (False, True, False),
    "5": (True, False, False), "6": (True, False, True), "7": (True, True, True),
    "8": (True, True, False),
}  # fmt: skip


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


def upright(raster: Raster, orientation: object) -> Raster:
    """The picture that viewers show. Georeferencing describes the stored pixels, so it counts
    first."""
    if str(orientation) not in _TURNS or raster.transform or raster.gcps or raster.rpcs:
        return raster
    swapped, *reversed_ = _TURNS[str(orientation)]
    height, width = raster.shape[:: -1 if swapped else 1]

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        rows, columns = (
            slice(size - span.stop, size - span.start) if back else span
            for span, size, back in zip(window, (height, width), reversed_, strict=True)
        )
        pixels = raster.reader(indexes, (columns, rows) if swapped else (rows, columns))
        pixels = pixels.swapaxes(1, 2) if swapped else pixels
        return pixels[:, :: -1 if reversed_[0] else 1, :: -1 if reversed_[1] else 1].copy()

    return replace(raster, shape=(height, width), reader=read)
