"""A stack of bands that is read on demand, whatever file or array it lies in."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.windows import Shape, Window, moved, shape_of, whole
from rhopnn_scenes.image.patches import Patch, corner_of

# Well above any real scene: a Landsat PAN has 0.25 gigapixels, and AVIRIS-NG 425 bands.
MAX_SIDE = 100_000
MAX_PIXELS = 1_000_000_000
MAX_BANDS = 5_000

_BEYOND_DATA = 9e36  # netCDF's default fill value and the limits of a float lie past this
_BYTES_PER_READ = 96 << 20
_BANDS_PER_READ = 32

RESAMPLINGS = "nearest", "bilinear", "cubic"

Reader = Callable[[Sequence[int], Window], np.ndarray]


@dataclass(frozen=True)
class Band:
    wavelength: float | None = None  # nm
    fwhm: float | None = None  # nm
    scale: float = 1.0
    offset: float = 0.0
    name: str = ""
    unit: str = ""
    good: bool = True  # False where a bad-band list says so


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    if values.dtype.kind == "f" and 3.4e38 < abs(nodata) < 3.41e38:
        return values * np.sign(nodata) > 3.4e38  # float32's limit, which headers round at will
    with np.errstate(over="ignore"):
        return values == nodata


def check_size(name: object, count: int, shape: Sequence[int]) -> None:
    """Refuses absurd sizes while only the header has been read."""
    height, width = map(int, shape)
    size = f"{height} x {width} pixels in {count} band(s)"
    if min(count, height, width) < 1:
        raise InputError(f"{name}: is empty ({size}); check how it was made")
    if max(height, width) > MAX_SIDE or height * width > MAX_PIXELS or count > MAX_BANDS:
        raise InputError(
            f"{name}: {size} is past the limits of {MAX_SIDE} pixels a side, {MAX_PIXELS} pixels "
            f"a band and {MAX_BANDS} bands; cut it into parts first"
        )


@dataclass(frozen=True, eq=False)
class Raster:
    name: str
    shape: Shape
    dtype: np.dtype
    bands: tuple[Band, ...]
    reader: Reader  # gives (bands, rows, columns), masked where the file has masks of its own
    nodata: float | None = None
    fill: float | None = None  # what masked pixels hold, though valid ones may hold it too
    crs: CRS | None = None
    transform: Affine | None = None
    gcps: tuple[GroundControlPoint, ...] = ()
    rpcs: RPC | None = None
    geolocation: "Raster | None" = None  # longitude and latitude of each pixel of a swath
    files: tuple[Path, ...] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    # Its product's own masks of clouds and the like, each on any grid: not 0 where they are set.
    masks: "tuple[Raster, ...]" = ()
    resampling: str | None = None  # how its product says it was put on a map: one of RESAMPLINGS
    looked: "Raster | None" = None  # how far down and right of its place each pixel really looked
    is_slow: bool = False  # to read, so worth a working copy
    in_colour: bool = False  # its file calls its bands red, green and blue
    reflectance_factor: float | None = None  # ENVI's `reflectance scale factor`
    has_palette: bool = False  # its values are numbers into a colour table, as only a mask's may be
    time: datetime | None = None  # when it was taken

    def __post_init__(self) -> None:
        check_size(self.name, self.count, self.shape)
        if self.dtype.kind not in "iuf":
            raise InputError(
                f"{self.name}: holds {self.dtype} values, not integers or floats; "
                "convert it to one of those"
            )

    @property
    def count(self) -> int:
        return len(self.bands)

    @property
    def declared_nodata(self) -> float | None:
        return self.fill if self.nodata is None else self.nodata

    def spread_bands(self, most: int) -> list[int]:
        """The indexes of a few bands, evenly from the first to the last."""
        return np.unique(np.linspace(0, self.count - 1, most).astype(int)).tolist()

    def read(
        self, indexes: Sequence[int], window: Window | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values, and where they are valid, for bands counted from 0."""
        with reading(self.name, "an image"):
            data = self.reader(indexes, window or whole(self.shape))
        values, valid = np.ma.getdata(data), ~np.ma.getmaskarray(data)
        if values.dtype.kind == "f":
            valid &= abs(values) < _BEYOND_DATA
        if self.nodata is not None:
            valid &= ~is_nodata(values, self.nodata)
        return values, valid

    def read_bands(
        self, indexes: Sequence[int], window: Window | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One band at a time, read in small groups because many files interleave their bands."""
        height, width = shape_of(window) if window else self.shape
        fitting = _BYTES_PER_READ // (height * width * (self.dtype.itemsize + 2))
        group = min(max(fitting, 1), _BANDS_PER_READ)
        for first in range(0, len(indexes), group):
            yield from zip(*self.read(indexes[first : first + group], window), strict=True)

    def crop(self, window: Window) -> "Raster":
        top, left = window[0].start, window[1].start
        return replace(
            self,
            shape=shape_of(window),
            reader=lambda indexes, inner: self.reader(indexes, moved(inner, window)),
            transform=self.transform and compose(self.transform, Affine.translation(left, top)),
            gcps=tuple(
                GroundControlPoint(p.row - top, p.col - left, p.x, p.y, p.z) for p in self.gcps
            ),
            rpcs=self.rpcs and _moved_rpcs(self.rpcs, top, left),
            geolocation=self.geolocation and self.geolocation.crop(window),
            looked=self.looked and self.looked.crop(window),
            masks=tuple(m.crop(window) if m.shape == self.shape else m for m in self.masks),
        )

    def padded(self, window: Window, shape: Shape) -> "Raster":
        """The pixels as a window of a larger image, in which all others are missing."""

        def read(indexes: Sequence[int], outer: Window) -> np.ndarray:
            values, valid = (Patch(x, corner_of(window)).at(outer) for x in self.read(indexes))
            return np.ma.MaskedArray(values, ~valid)

        return Raster(self.name, shape, self.dtype, self.bands, read)

    def as_mask(self, is_set: Callable[[np.ndarray], np.ndarray]) -> "Raster":
        """One band that is 1 where `is_set` holds for the stored value of any band."""

        def read(indexes: Sequence[int], window: Window) -> np.ndarray:
            found = np.zeros(shape_of(window), bool)
            for values, _ in self.read_bands(range(self.count), window):
                found |= is_set(values)
            return found[None].astype(np.uint8)

        plain: dict[str, Any] = {"nodata": None, "fill": None, "masks": ()}
        return replace(self, dtype=np.dtype(np.uint8), bands=(Band(),), reader=read, **plain)

    def scaled_like(self, bands: Sequence[Band]) -> "Raster":
        """A cube that declares no scale or offset is taken to be stored as these bands are."""
        declares = any((band.scale, band.offset) != (1, 0) for band in self.bands)
        return self if declares else replace(self, bands=tuple(bands))

    def with_nodata_by_band(self, values: Sequence[float | None]) -> "Raster":
        """A band whose value is None keeps the raster's own."""
        values = [self.nodata if value is None else value for value in values]
        if len(set(map(str, values))) == 1:  # as text, since NaN differs from itself
            return replace(self, nodata=values[0])
        parts = [replace(self.select([n]), nodata=value) for n, value in enumerate(values)]
        return replace(stacked(parts), files=self.files)

    def select(self, chosen: Sequence[int]) -> "Raster":
        return replace(
            self,
            bands=tuple(self.bands[index] for index in chosen),
            reader=lambda indexes, window: self.reader([chosen[i] for i in indexes], window),
        )


@dataclass(frozen=True)
class Product:
    """What one input holds."""

    hs: Raster
    guide: Raster | None = None
    truth: Raster | None = None
    phase: str = "auto"  # see alignment.align
    swath: Raster | None = None  # `hs` before it was put on its map, with exact geolocation
    guide_files: tuple[Raster, ...] = ()  # of a product that can only be a guide: all of its images
    name: str | None = None  # of the sensor's product, if it is one that rhopnn knows
    assets: tuple[str, ...] = ()  # of a STAC item: the keys of those that were taken


def _moved_rpcs(rpcs: RPC, top: int, left: int) -> RPC:
    offsets = {"line_off": rpcs.line_off - top, "samp_off": rpcs.samp_off - left}
    return RPC(**rpcs.to_dict() | offsets)


def compose(outer: Affine, inner: Affine) -> Affine:
    """`outer` after `inner`. Releases of affine disagree on the operator for this."""
    return Affine(*(np.reshape(tuple(outer), (3, 3)) @ np.reshape(tuple(inner), (3, 3))).flat[:6])


def from_array(cube: np.ndarray, name: str, bands: Sequence[Band] | None = None) -> Raster:
    """Wraps a (bands, rows, columns) or (rows, columns) array, which may be masked."""
    if cube.ndim not in (2, 3):
        raise InputError(
            f"{name}: has the shape {cube.shape}, not (bands, rows, columns); reshape it"
        )
    cube = cube[None] if cube.ndim == 2 else cube
    dtype = np.dtype(np.float32) if cube.dtype == np.float16 else cube.dtype.newbyteorder("=")
    return Raster(
        name,
        (cube.shape[1], cube.shape[2]),
        dtype,
        (Band(),) * len(cube) if bands is None else tuple(bands),
        lambda indexes, window: cube[(list(indexes), *window)].astype(dtype, copy=False),
    )


def stacked(parts: Sequence[Raster]) -> Raster:
    """The bands of rasters that share a grid, under the name and georeferencing of the first."""
    dtype = np.result_type(*(part.dtype for part in parts))
    places = [(part, index) for part in parts for index in range(part.count)]

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        bands = (part.read([index], window) for part, index in map(places.__getitem__, indexes))
        return np.ma.concatenate([np.ma.MaskedArray(v.astype(dtype), ~valid) for v, valid in bands])

    fills = (part.declared_nodata for part in parts if part.declared_nodata is not None)
    return replace(
        parts[0],
        dtype=dtype,
        bands=tuple(band for part in parts for band in part.bands),
        reader=read,
        nodata=None,
        fill=next(fills, None),
        files=tuple(file for part in parts for file in part.files),
        masks=tuple(dict.fromkeys(mask for part in parts for mask in part.masks)),
    )


def computed(
    name: str,
    shape: Sequence[int],
    bands: Sequence[Band],
    window_of: Callable[[int, Window], np.ndarray],
    dtype: type = np.float64,
) -> Raster:
    """A raster whose pixels a function makes on demand, band by band, with NaN for nodata."""
    return Raster(
        name,
        (shape[0], shape[1]),
        np.dtype(dtype),
        tuple(bands),
        lambda indexes, window: np.stack([window_of(i, window) for i in indexes], dtype=dtype),
    )
