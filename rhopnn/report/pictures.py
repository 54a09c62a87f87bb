"""Before and after, as colour composites that share one contrast stretch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from rhopnn_runtime.image.windows import Window, moved, shape_of, tiles, whole
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.scene.sampling import run_steps
from rhopnn_scenes.scene.scene import Scene

# Red, green and blue, in nm.
COMPOSITES = {"True colour": (640, 550, 470), "Infrared": (850, 640, 550)}
_NEAR_ENOUGH_NM = 80
_NO_DETAIL = 217, 95, 2
_TILE = 1024


class Comparison(NamedTuple):
    title: str
    before: Image.Image
    after: Image.Image


def composites(scene: Scene, live: Sequence[int]) -> dict[str, list[int]]:
    """Titles, and three positions among the scene's bands for each. `live` bands hold an image."""
    wavelengths = np.array([scene.bands[position].wavelength for position in live], float)
    found = {}
    for title, targets in COMPOSITES.items():
        distances = np.nan_to_num(abs(wavelengths[:, None] - targets), nan=np.inf)
        if distances.min(axis=0).max() <= _NEAR_ENOUGH_NM:
            found[title] = [live[index] for index in distances.argmin(axis=0)]
    spread = [live[len(live) * share // 6] for share in (5, 3, 1)]
    numbers = ", ".join(str(scene.indexes[position] + 1) for position in spread)
    return found or {f"Bands {numbers}": spread}


def compare(
    scene: Scene,
    fused: Raster,
    title: str,
    positions: Sequence[int],
    window: Window | None = None,
    longest: int = 1000,
) -> Comparison:
    """Plain interpolation and the sharpened pixels, reduced to at most `longest` a side."""
    window = window or whole(fused.shape)
    factor = -(-max(shape_of(window)) // longest)
    before, after = [], []
    for position in positions:
        (low,), (low_valid,) = scene.hs.read([scene.indexes[position]], scene.hs_window)
        (high,), (valid,) = fused.read([position], window)
        seen = low[low_valid].astype(float)
        dark, bright = np.percentile(seen, (1, 99)) if seen.size else (0, 1)
        margin = 0.15 * (bright - dark)  # sharpening widens the range
        limits = dark - margin, bright + margin
        plain = _interpolated(scene, _stretch(low, low_valid, *limits), low_valid, window)
        before.append(_channel(plain * valid, factor))
        after.append(_channel(_stretch(high, valid, *limits), factor))
    return Comparison(title, Image.merge("RGB", before), Image.merge("RGB", after))


def _interpolated(scene: Scene, low: np.ndarray, valid: np.ndarray, window: Window) -> np.ndarray:
    smooth = run_steps(scene.sampling.to_lattice, fill_gaps(low.astype(np.float32), valid))
    pixels = np.empty(shape_of(window), np.uint8)
    for tile in tiles(pixels.shape, _TILE):
        pixels[tile] = scene.sampling.up(smooth, moved(tile, window)).clip(0, 255)
    return pixels


def guide_picture(scene: Scene, window: Window | None, longest: int = 1000) -> Image.Image:
    """In colour if the guide is a colour picture, and otherwise the mean of its bands."""
    if scene.guide.in_colour and scene.guide.count == 3:
        bands = scene.guide.read_bands(range(3), window)
        return Image.merge("RGB", [grey(*band, longest) for band in bands])
    return grey(*next(scene.guide_mean.read_bands([0], window)), longest)


def grey(values: np.ndarray, valid: np.ndarray, longest: int) -> Image.Image:
    """One image, stretched to its own range and reduced to at most `longest` a side."""
    dark, bright = np.percentile(values[valid], (1, 99)) if valid.any() else (0, 1)
    return _channel(_stretch(values, valid, dark, bright), -(-max(values.shape) // longest))


def detail_picture(detail: Raster, longest: int = 1000) -> Image.Image | None:
    """White where the guide gave all of its detail, orange where it gave none, and dark where
    there is no output. None if it would show nothing."""
    (shares,), (valid,) = detail.read([0])
    if not (valid & (shares < 100)).any():
        return None
    factor = -(-max(detail.shape) // longest)
    ramps = (
        np.interp(np.arange(256), (0, 100), (none, 245)).astype(np.uint8) for none in _NO_DETAIL
    )
    return Image.merge(
        "RGB", [_channel(np.where(valid, r[shares], np.uint8(40)), factor) for r in ramps]
    )


def _stretch(values: np.ndarray, valid: np.ndarray, dark: float, bright: float) -> np.ndarray:
    shares = np.where(valid, values, dark).astype(np.float32)
    shares -= dark
    shares *= 255 / ((bright - dark) or 1)
    return shares.clip(0, 255, out=shares).astype(np.uint8)


def _channel(pixels: np.ndarray, factor: int) -> Image.Image:
    return Image.fromarray(pixels).reduce(factor)
