"""How real values become stored pixels."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# In the order of native/encode.cpp and cuda/raster.cu.
PIXEL_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")


def can_hold(dtype: np.dtype, value: float) -> bool:
    if dtype.kind == "f":
        return not math.isfinite(value) or abs(value) <= float(np.finfo(dtype).max)
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value)


def default_nodata(dtype: np.dtype) -> float:
    return math.nan if dtype.kind == "f" else int(np.iinfo(dtype).min)


@dataclass(frozen=True)
class Encoding:
    """Rounds and clips, never wraps, and never turns a valid pixel into nodata."""

    dtype: np.dtype
    nodata: float | None
    floor: float = -math.inf  # the least value to store, if the type would allow less

    @cached_property
    def fill(self) -> float:
        return default_nodata(self.dtype) if self.nodata is None else self.nodata

    @cached_property
    def limits(self) -> tuple[float, float]:
        if self.dtype.kind == "f":
            return max(float(np.finfo(self.dtype).min), self.floor), float(np.finfo(self.dtype).max)
        high = np.iinfo(self.dtype).max
        low = min(np.ceil(max(np.iinfo(self.dtype).min, self.floor)), high)
        # The largest 64-bit integers round up as floats, and would wrap.
        return float(low), float(high) if float(high) == high else math.nextafter(float(high), 0)

    @cached_property
    def clipped_below(self) -> float:
        """A lower value counts as clipped. One that is raised to the floor does not."""
        return -math.inf if self.limits[0] <= np.ceil(self.floor) else self.limits[0]

    @cached_property
    def beside_nodata(self) -> tuple[float, float]:
        """What a valid pixel becomes when it would round to nodata from below, and from above."""
        if self.dtype.kind == "f":
            # GDAL takes floats within a few units in the last place for nodata.
            step = max(abs(self.fill) * 1e-6, float(np.finfo(np.float32).tiny))
        else:
            step = max(1.0, math.ulp(self.fill))
        below, above = self.fill - step, self.fill + step
        low, high = self.limits
        return below if below >= low else above, above if above <= high else below

    @cached_property
    def nodata_reach(self) -> float:
        """A valid pixel must be at least this far from nodata."""
        return 0 if self.nodata is None else abs(self.beside_nodata[1] - self.fill)

    @cached_property
    def native_rule(self) -> tuple[tuple[float, ...], int] | None:
        """The numbers and the type's code as native/kernels.hpp takes them, if it can store it."""
        kind = self.dtype.str[1:]
        if kind not in PIXEL_TYPES or not self.dtype.isnative:
            return None
        numbers = (
            *self.limits,
            self.fill,
            *self.beside_nodata,
            self.nodata_reach,
            self.clipped_below,
        )
        return numbers, PIXEL_TYPES.index(kind)

    def encode(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Consumes `values`, which are float64."""
        from_below = None if self.nodata is None else values < self.nodata
        if self.dtype.kind != "f":
            np.rint(values, out=values)
        np.clip(values, *self.limits, out=values)
        if from_below is not None:
            below, above = self.beside_nodata
            clash = abs(values - self.fill) < self.nodata_reach
            values[clash] = np.where(from_below[clash], below, above)
        with np.errstate(invalid="ignore"):  # a NaN is caught by the error that it causes
            pixels = values.astype(self.dtype)
        pixels[~valid] = self.fill
        return pixels
