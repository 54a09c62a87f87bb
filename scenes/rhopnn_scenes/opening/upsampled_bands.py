"""Finds the bands of a guide that were upsampled to its grid, as the 20 m bands in a 10 m stack of
Sentinel-2 are. They lack the finest detail, which has to come from the other bands."""

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster, computed
from rhopnn_scenes.scene.sampling import Axis

_PROBE_SIDE, _FEWEST_PIXELS = 192, 2000
_PLACES = (0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25)
# Real images have a sharpness of 0.3 to 0.6, and those that were interpolated 0.1 at most.
_BLURRED, _SHARP, _CONTRAST = 0.12, 0.2, 3
_REPEATED = 0.02  # steps within the blocks of a nearest-neighbour copy, against those between

Starts = tuple[int, int]  # 1 on an axis whose first block of two pixels is cut in half


def upsampled_bands(guide: Raster) -> dict[int, Starts]:
    """Each such band, and how its blocks of 2 x 2 pixels lie. Nothing unless another is sharp."""
    is_photo = guide.dtype == np.uint8 and guide.count == 3
    if guide.count < 2 or is_photo or (probe := _probe(guide)) is None:
        return {}
    repeated, sharpness = {}, {}
    for index, band in enumerate(probe):
        steps = [np.square(np.diff(image, axis=0)) for image in (band, band.T)]
        halves = np.array([[step[start::2].mean() for start in (0, 1)] for step in steps])
        if not halves.any():
            continue
        finest = sum(np.square(np.diff(band, 4, axis)).mean() for axis in (0, 1))
        if (halves.min(axis=1) < _REPEATED * halves.max(axis=1)).all():
            repeated[index] = int(halves[0].argmin()), int(halves[1].argmin())
        else:
            sharpness[index] = finest / (35 * halves.sum() / 2)  # white noise has 1
    sharpest = max(sharpness.values(), default=0)
    limit = min(_BLURRED, sharpest / _CONTRAST)
    blurred = {index: (0, 0) for index, value in sharpness.items() if value < limit}
    return repeated | blurred if sharpest > _SHARP else {}


def halved(guide: Raster, index: int, starts: Starts) -> tuple[Raster, tuple[Axis, Axis]]:
    """One band as the means of its blocks, and how those lie on the guide's grid."""
    rows, columns = (
        Axis(2, 0.5 - start, (size + start + 1) // 2, size)
        for start, size in zip(starts, guide.shape, strict=True)
    )

    def window_of(_: int, window: Window) -> np.ndarray:
        (values,), (valid,) = guide.read([index])
        spare = [(n, (size + n) % 2) for n, size in zip(starts, guide.shape, strict=True)]
        image = np.pad(np.where(valid, values, np.nan).astype(np.float32), spare, mode="edge")
        pairs = image[::2] + image[1::2]
        return (pairs[:, ::2] + pairs[:, 1::2])[window] / 4

    shape = rows.hs_size, columns.hs_size
    return computed(guide.name, shape, [guide.bands[index]], window_of, np.float32), (rows, columns)


def _probe(guide: Raster) -> np.ma.MaskedArray | None:
    """A window with enough valid pixels, which begins on an even row and column."""
    for place in _PLACES:
        starts = [
            max(int(share * size) - _PROBE_SIDE // 2, 0) // 2 * 2
            for share, size in zip(place, guide.shape, strict=True)
        ]
        rows, columns = (
            slice(start, min(start + _PROBE_SIDE, size))
            for start, size in zip(starts, guide.shape, strict=True)
        )
        values, valid = guide.read(range(guide.count), (rows, columns))
        shared = valid.all(axis=0)
        if min(shared.shape) > 8 and shared.sum() >= max(_FEWEST_PIXELS, shared.size // 2):
            return np.ma.MaskedArray(np.where(valid, values, 0).astype(float), ~valid)
    return None
