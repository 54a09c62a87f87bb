"""Keeps the guide's detail from taking a pixel to zero.

Detail is added, so a shadow that is deeper in the guide than the gain around it allows would go
below zero. There one factor shrinks the detail of all components. That keeps the pixel's spectrum
plausible, and every band stays a plain mix of the components, as a compact output needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_scenes.fusion.arrays.operations import Image
from rhopnn_scenes.fusion.arrays.quantising import Quantised, in_steps
from rhopnn_scenes.fusion.components.basis import Basis
from rhopnn_scenes.fusion.methods.model import Model
from rhopnn_scenes.fusion.rendering.sharpener import floor_of
from rhopnn_scenes.scene.sampling import run_steps

_KNEE, _DARKEST = 0.65, 0.9  # of a band: the share that detail takes away freely, and at the most
_DIM = 0.1  # of a band's mean; darker ground counts as this bright, since its noise rules there
_PROBES, _STRIP_PIXELS = 8, 1 << 16


class SharpComponent(NamedTuple):
    """In working values. The component is `level + scale * value`."""

    number: int
    level: float
    scale: float
    sharp: Quantised
    represented: Image


def lift_shadows(model: Model, basis: Basis, components: Sequence[SharpComponent]) -> None:
    """Changes the sharp images in place."""
    arrays, (to_lattice, spline) = model.arrays, model.sampling.by_spline
    mixing, levels = _probes(model, basis, components)
    if not len(levels):
        return
    coarse = [run_steps(to_lattice, arrays.download(one.represented)) for one in components]
    images = [one.sharp for one in components]

    def lift(strip: Window) -> None:
        smooth = np.stack([spline(image, strip).ravel() for image in coarse])
        detail = np.array([arrays.read_rows(x.pixels, strip[0]).ravel() for x in images], "f4")
        for row, image in zip(detail, images, strict=True):
            row *= image.step
            row += image.centre
        detail -= smooth
        drops = -((mixing @ detail) / np.maximum(mixing @ smooth + levels, _DIM)).min(axis=0)
        if not (at := np.flatnonzero(drops > _KNEE)).size:
            return
        allowed = _KNEE + (_DARKEST - _KNEE) * np.tanh((drops[at] - _KNEE) / (_DARKEST - _KNEE))
        lifted = smooth[:, at] + detail[:, at] * (allowed / drops[at])
        for values, (pixels, step, centre) in zip(lifted, images, strict=True):
            rows = arrays.read_rows(pixels, strip[0])
            rows.flat[at] = values if rows.dtype.kind == "f" else in_steps(values, step, centre)
            arrays.write_rows(pixels, strip[0], rows)

    height, width = model.sampling.guide_shape
    strips = tiles((height, width), (_STRIP_PIXELS // width + 1, width))
    for first in range(0, len(strips), 32):
        arrays.each(lift, strips[first : first + 32])
        arrays.tidy()  # under a limit on memory, the images are mapped files


def _probes(
    model: Model, basis: Basis, components: Sequence[SharpComponent]
) -> tuple[np.ndarray, np.ndarray]:
    """A few bands from all over the spectrum, as a mix of working values and a level. Each has 0
    for no light, and a mean of 1. Bands that are mostly near 0, or go below it, have no say."""
    bands = [model.scene.hs.bands[index] for index in basis.members]
    means = basis.means - [max(-x.offset / x.scale, 0) if x.scale > 0 else np.inf for x in bands]
    mixing = basis.axes * basis.units[:, None]
    spreads = np.sqrt(((mixing @ basis.covariance) * mixing).sum(axis=1).clip(0) + basis.noise**2)
    numbers, levels, scales = map(np.array, zip(*(one[:3] for one in components), strict=True))
    usable = np.flatnonzero((means > spreads) & mixing[:, numbers].any(axis=1))
    chosen = usable[:: len(usable) // _PROBES + 1]
    read = model.scene.hs.read_bands([basis.members[n] for n in chosen], model.scene.hs_window)
    chosen = chosen[
        [
            bool(valid.any() and floor_of(bands[n], float(values[valid].min())) > -np.inf)
            for n, (values, valid) in zip(chosen, read, strict=True)
        ]
    ]
    mixing = mixing[chosen][:, numbers] / means[chosen, None]
    return (mixing * scales).astype("f4"), (1 + mixing @ levels).astype("f4")[:, None]
