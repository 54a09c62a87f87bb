"""Measures a large band of a compact output without making its pixels.

The sensor's reduction is linear, so a band's reduction is the same mix of its images' reductions.
Only clipping is not linear, and the tiles in which it may happen are still rendered.
"""

import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Window, spans, tiles, whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Rendered, Rendering
from rhopnn_scenes.image.filters import AxisFilter, Filter
from rhopnn_scenes.image.patches import corner_of

OVERSHOOT = 2.4  # Lanczos interpolation stays within this multiple of its samples' range
_BLOCK = 16  # the side, in guide pixels, of the blocks whose least and greatest value are kept
_UNROUNDED = Encoding(np.dtype(np.float32), None)


class _Summary(NamedTuple):
    """Of one guide-sized image: its reduction, and the range of each block."""

    reduced: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Estimator:
    """`up` and `down` are those of every band that it is given."""

    def __init__(self, arrays: HostArrays, up: Filter, down: Filter) -> None:
        self._arrays, self._summaries = arrays, dict[int, _Summary]()
        pairs = zip(down, up, strict=True)
        self._round_trip = Filter(*(AxisFilter(a.matrix @ b.matrix) for a, b in pairs))
        self._coverage: tuple[weakref.ref[np.ndarray], np.ndarray] | None = None

    def measure(self, band: Rendering) -> Rendered | None:
        """What `render` would give but for rounding, or None if rendering is the better way.

        At the rim of the output, the ground beyond it stands in for up to 2% of a measured pixel.
        So a band that is mostly rim is left to be rendered.
        """
        arrays = self._arrays
        if not arrays.samples_correlation(band) or 2 * len(band.full_tiles) < len(band.tiles):
            return None
        summaries = [self._summary(band, image) for image in band.details]
        risky = self._may_clip(band, summaries)
        if 3 * len(risky) > len(band.tiles):
            return None
        parts = [arrays.filter(self._round_trip, band.smooth), *(one.reduced for one in summaries)]
        reduced, clipped = arrays.mix([1, *band.weights], parts), np.zeros((1, 1))
        reduced *= self._coverage_of(band)
        if risky:
            stored = arrays.render(replace(band, tiles=risky), correlated=False)
            exact = arrays.render(replace(band, tiles=risky, encoding=_UNROUNDED), correlated=False)
            reduced, clipped = reduced + (stored.reduced - exact.reduced), stored.clipped
        return Rendered(np.empty(0), reduced, arrays.correlation(band), clipped)

    def _coverage_of(self, band: Rendering) -> np.ndarray:
        if not self._coverage or self._coverage[0]() is not band.valid:
            self._coverage = weakref.ref(band.valid), self._arrays.filter(band.down, band.valid)
        return self._coverage[1]

    def _summary(self, band: Rendering, image: np.ndarray) -> _Summary:
        if id(image) not in self._summaries:
            everywhere = tiles(image.shape, self._arrays.tile_shape)
            alone = replace(
                band,
                smooth=np.zeros_like(band.smooth),
                details=[image],
                weights=[1],
                level=0,
                scale=1,
                encoding=_UNROUNDED,
                tiles=everywhere,
                full_tiles=set(map(corner_of, everywhere)),
            )
            reduced = self._arrays.render(alone, correlated=False).reduced
            self._summaries[id(image)] = _Summary(reduced, *self._block_ranges(image))
            weakref.finalize(image, self._summaries.pop, id(image))
        return self._summaries[id(image)]

    def _block_ranges(self, image: np.ndarray) -> np.ndarray:
        firsts = np.arange(0, image.shape[1], _BLOCK)
        ranges = np.empty((2, -(-len(image) // _BLOCK), len(firsts)), np.float32)

        for row, strip in enumerate(spans(len(image), _BLOCK)):
            for ends, pick in zip(ranges, (np.minimum, np.maximum), strict=True):
                ends[row] = pick.reduceat(pick.reduce(image[strip]), firsts)
            if not strip.start % self._arrays.tile_shape[0]:
                self._arrays.tidy()  # under a limit on memory, the image is a mapped file
        return ranges

    def _may_clip(self, band: Rendering, summaries: list[_Summary]) -> list[Window]:
        """The tiles whose values cannot be shown to lie within the output's limits."""
        lowest, highest = ((limit - band.level) / band.scale for limit in band.encoding.limits)
        signed = list(zip(band.weights, summaries, strict=True))
        bounds = [
            self._arrays.mix(band.weights, [s.least if w * way < 0 else s.most for w, s in signed])
            for way in ((-1, 1) if summaries else ())
        ]

        def is_safe(tile: Window) -> bool:
            rows, columns = (axis.reach(span) for axis, span in zip(band.up, tile, strict=True))
            least, most = (float(pick(band.smooth[rows, columns])) for pick in (np.min, np.max))
            spare = (most - least) * (OVERSHOOT - 1) / 2
            blocks = tuple(slice(span.start // _BLOCK, -(-span.stop // _BLOCK)) for span in tile)
            if bounds:
                least += float(bounds[0][blocks].min())
                most += float(bounds[1][blocks].max())
            return lowest < least - spare and most + spare < highest

        if is_safe(whole(band.up.shape)):
            return []
        return [tile for tile in band.tiles if not is_safe(tile)]
