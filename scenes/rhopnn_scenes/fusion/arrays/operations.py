"""The few operations that fusion needs, so that one pipeline runs on the CPU and on a GPU."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.image.correlation import Floors
from rhopnn_scenes.image.filters import Filter
from rhopnn_scenes.image.resampling import Gather
from rhopnn_scenes.scene.sampling import Sampling, Steps
from rhopnn_scenes.scene.scatter import Sensor

# A 2-D float32 array in the memory of the `Arrays` in use. It has the operators + - * / >= and
# abs, and its windows can be read and assigned.
Image = Any


class Network(Protocol):
    """What fusion needs of a back end."""

    tile_size: int
    parallel: bool

    def load(self, weights: Weights) -> None: ...

    def infer(self, band: Image, guide: Image) -> Image: ...


@dataclass(frozen=True)
class Rendering:
    """Describes one output band: `level + scale * (up(smooth) + the weighted sum of details)`."""

    sampling: Sampling
    smooth: Image  # on the sampling's lattice
    details: Sequence[Image]  # at guide resolution: all float32, or all int16
    weights: Sequence[float]
    level: float
    scale: float
    encoding: Encoding
    valid: Image  # 1 where the band has output, and 0 elsewhere
    tiles: Sequence[Window]  # those of `Arrays.tile_shape` that hold output
    guide: Image  # what the local correlation is measured against
    floors: Floors
    pixels: float = 0  # how many are valid; with it, a large band's correlation may be sampled
    sensor: Sensor | None = None  # whose `down` is taken in place of the sampling's
    full_tiles: Collection[tuple[int, int]] = ()  # the corners of those that are valid throughout
    # For a compact output: how GDAL will interpolate `smooth`. The band is then only measured.
    as_read: Filter | None = None

    @property
    def up(self) -> Filter:
        return self.as_read or self.sampling.up

    @property
    def down(self) -> Filter:
        return (self.sensor or self.sampling).down


class Rendered(NamedTuple):
    """The stored pixels, and what was measured on them, in the units of `smooth`."""

    pixels: np.ndarray  # empty if the band was only measured
    reduced: Image  # `down` of the band, with 0 for missing pixels
    correlation: Image  # the total of its sizes is that of |local correlation| over the band
    clipped: Image  # its total is the number of pixels beyond the type's range


class Arrays(Protocol):
    tile_shape: Shape  # the size of window that suits the work around the network

    def upload(self, array: np.ndarray) -> Image: ...

    def download(self, image: Image) -> np.ndarray: ...

    def zeros(self, shape: Shape) -> Image: ...

    def lasting(self, shape: Shape) -> Image:
        """Zeros, for a guide-sized image that is kept while all bands are made."""

    def hold(self, array: np.ndarray) -> Image:
        """Uploads such an image. The caller must not use `array` again."""

    def shelve(self, array: np.ndarray) -> Image:
        """The same for an image that only `render` reads, and that may be int16. If the device has
        no room for it, it stays on the host."""

    def read_rows(self, image: Image, rows: slice) -> np.ndarray:
        """Of a shelved image. To change them, pass them on to `write_rows`."""

    def write_rows(self, image: Image, rows: slice, values: np.ndarray) -> None: ...

    def tidy(self) -> None:
        """Gives back memory that is kept for reuse. Call it between stages."""

    def filter(
        self, by: Filter, image: Image, window: Window | None = None, times: Image | None = None
    ) -> Image:
        """Does what calling the filter does."""

    def gather(self, by: Gather, image: Image) -> Image:
        """Does what calling `by` does."""

    def mix(self, weights: Sequence[float], images: Sequence[Image]) -> Image:
        """The weighted sum of one or more images."""

    def curve(self, by: Curve, images: Sequence[Image]) -> Image:
        """Does what calling `by` does."""

    def totals(
        self, *images: Image, times: Image | None = None, sizes: bool = False
    ) -> list[float]:
        """Each image's sum: of its absolute values if `sizes`, and weighted by `times` if given.

        A GPU must finish its work to answer, so ask for several at once.
        """

    def each(
        self, work: Callable[[Window], None], windows: Sequence[Window], parallel: bool = True
    ) -> None:
        """Runs `work` on every window, on several threads if that is allowed and helps."""

    def render(self, band: Rendering) -> Rendered:
        """Its pixels are complete once `totals` has been called."""

    def keep(self, pixels: np.ndarray) -> np.ndarray:
        """Spares rendered pixels from being overwritten, until this is next called."""


def through(arrays: Arrays, steps: Steps, image: Image) -> Image:
    for step in steps:
        image = (
            arrays.gather(step, image) if isinstance(step, Gather) else arrays.filter(step, image)
        )
    return image


def on_lattice(arrays: Arrays, sampling: Sampling, low: Image) -> Image:
    """An image on the HS grid, made ready for `sampling.up`."""
    return through(arrays, sampling.to_lattice, low)


def sensed(arrays: Arrays, sampling: Sampling, image: Image) -> Image:
    """An image on the guide's grid, as the HS sensor would see it."""
    return through(arrays, (sampling.down, *sampling.from_lattice), image)
