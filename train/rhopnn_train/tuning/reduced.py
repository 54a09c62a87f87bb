"""The scene's own pair, reduced once more, where the real HS can serve as a truth.

Both images are reduced by two, whatever their ratio. The network then works at the usual ratio on
ground twice as coarse, and its result is compared with the HS, which holds the first octave of
detail that the reduced HS lacks. Reducing by the ratio itself (Scarpa, Vitale and Cozzolino 2018)
would leave a small scene with almost no pixels.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_scenes.image.filters import Filter, gaussian
from rhopnn_scenes.image.gaps import mean_of_valid
from rhopnn_scenes.image.patches import Patch
from rhopnn_scenes.image.raster import Raster, computed
from rhopnn_scenes.scene.geometry import Geometry
from rhopnn_scenes.scene.sampling import Axis, mtf_sigma
from rhopnn_scenes.scene.scene import Scene, Trouble

_TOUCHED = 0.2  # a halved pixel with this share of excluded ground is excluded too
_SMALLEST_SIDE = 16  # HS pixels
_PAN_BLUR = (
    0.85  # guide pixels: leaves the halved guide about as sharp, for its grid, as the real one
)


class Reduced(NamedTuple):
    scene: Scene
    context: list[np.ndarray]
    down: Filter  # from its guide grid to the original HS grid


def reduce_once_more(scene: Scene, context: Sequence[np.ndarray]) -> Reduced | None:
    """None for a scene that is too small."""
    sampling = scene.sampling
    if min(sampling.hs_shape) < _SMALLEST_SIDE:
        return None
    sigma = mtf_sigma(sampling.ratio, scene.geometry.mtf_gain)
    guide_blur = min(_PAN_BLUR, sigma)
    # At an even ratio, this phase puts the halved guide's pixels right on the HS's.
    phases = [axis.offset % 2 for axis in sampling.axes]
    halve_guide = _halving(sampling.guide_shape, phases, guide_blur)
    halve_hs = _halving(sampling.hs_shape, [0.5, 0.5], math.sqrt(3) * sigma / sampling.ratio)
    on_halved_guide = [
        (a.centres() - phase) / 2 for a, phase in zip(sampling.axes, phases, strict=True)
    ]
    rows, columns = (
        Axis(a.ratio, centres[:2].mean(), a.hs_size // 2, a.guide_size // 2)
        for a, centres in zip(sampling.axes, on_halved_guide, strict=True)
    )
    # The HS's blur has doubled, and the guide's own halving has done a part of it.
    left = math.sqrt(4 * sigma**2 - guide_blur**2) / 2
    hs = scene.hs.select(scene.indexes).crop(scene.hs_window)
    trouble = sum(
        (halve_hs(scene.excluded(least=least).astype(np.float32)) > _TOUCHED).astype(np.uint8)
        for least in (Trouble.DOUBTFUL, Trouble.WRONG)
    )
    reduced = Scene(
        _halved(hs, halve_hs),
        _halved(scene.linear_guide, halve_guide),
        (rows, columns),
        tuple(range(hs.count)),
        geometry=Geometry(mtf_gain=math.exp(-((left * math.pi / sampling.ratio) ** 2) / 2)),
        guide_errors=scene.guide_errors,
        trouble=Patch(np.asarray(trouble), (0, 0)),
    )
    to_hs = max(math.sqrt(sigma**2 - guide_blur**2) / 2, 0.3)
    down = Filter(
        *(
            gaussian(at, to_hs, size)
            for at, size in zip(on_halved_guide, halve_guide.shape, strict=True)
        )
    )
    return Reduced(reduced, [halve_hs(image)[reduced.hs_window] for image in context], down)


def _halving(shape: Shape, phases: Sequence[float], sigma: float) -> Filter:
    axes = zip(shape, phases, strict=True)
    return Filter(
        *(gaussian(phase + 2 * np.arange(size // 2), sigma, size) for size, phase in axes)
    )


def _halved(raster: Raster, halve: Filter) -> Raster:
    def window_of(index: int, window: Window) -> np.ndarray:
        (values,), (valid,) = raster.read([index])
        return mean_of_valid(halve, values, valid)[window]

    return computed(raster.name, halve.shape, raster.bands, window_of)
