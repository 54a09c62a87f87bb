"""Makes one tile of a band from a coarse image and a few sharp ones, and measures it as stored."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Window, moved, shape_of, whole
from rhopnn_scenes.image.correlation import Floors, local_correlation
from rhopnn_scenes.image.filters import Filter
from rhopnn_scenes.image.patches import grown


class _Tile(ctypes.Structure):
    """The arguments and results of render.cpp."""

    _fields_ = (
        *(
            (n, ctypes.c_int)
            for n in ("height", "width", "top", "left", "inner_height", "inner_width")
        ),
        ("smooth", native.View),
        *(
            (name, ctypes.c_void_p)
            for name in ("up_rows", "up_columns", "down_rows", "down_columns")
        ),
        ("details", ctypes.POINTER(native.View)),
        ("weights", ctypes.c_void_p),
        *((name, ctypes.c_int) for name in ("count", "packed")),
        *((name, native.View) for name in ("valid", "guide")),
        ("encoding", ctypes.c_void_p),
        *((name, ctypes.c_int) for name in ("type", "pixel_bytes", "window")),
        *((name, ctypes.c_int) for name in ("first_correlated", "correlated_rows")),
        *((name, ctypes.c_float) for name in ("floor_band", "floor_guide")),
        *((name, native.View) for name in ("pixels", "reduced")),
        *((name, ctypes.c_double) for name in ("correlation", "clipped")),
    )


class Correlated(NamedTuple):
    """What a tile's local correlation is measured against, and where."""

    guide: np.ndarray
    window: int
    floors: Floors
    rows: slice | None = None  # of the tile. Such a sample takes no margin from other tiles.


class TileMeasures(NamedTuple):
    reached: Window  # the outputs of `down` that see the tile
    reduced: np.ndarray  # the tile's contribution to them
    correlation: float  # the sum of |local correlation|
    clipped: float


class _Task(NamedTuple):
    tile: Window
    around: Window
    pixels: np.ndarray | None
    valid: np.ndarray | None
    down: Filter | None
    reduced: np.ndarray
    correlated: Correlated | None

    @property
    def correlated_rows(self) -> slice:
        return (self.correlated and self.correlated.rows) or whole(shape_of(self.tile))[0]


@dataclass(frozen=True, eq=False)
class Mixture:
    """A band: `level + scale * (up(smooth) + the weighted sum of details)`, stored by `encoding`.
    The details are all float32 or all int16."""

    up: Filter
    smooth: np.ndarray
    details: Sequence[np.ndarray]
    weights: Sequence[float]
    level: float
    scale: float
    encoding: Encoding

    def __post_init__(self) -> None:
        if self.smooth.shape != (self.up.rows.inputs, self.up.columns.inputs):
            raise ValueError(f"this filter does not take an image of {self.smooth.shape}")
        if len(self.weights) != len(self.details) or any(
            (x.shape, x.dtype) != (self.up.shape, self.details[0].dtype) for x in self.details
        ):
            raise ValueError("each detail needs a weight, the band's shape and the others' type")

    def render(
        self,
        tile: Window,
        pixels: np.ndarray | None,
        valid: np.ndarray | None = None,
        down: Filter | None = None,
        correlated: Correlated | None = None,
    ) -> TileMeasures:
        """`pixels` and `valid` cover the whole band. Without the first, the tile is only measured.
        Without the second, all of it is valid, and nothing can be `correlated`."""
        margin = correlated.window if correlated and not correlated.rows else 0
        around, reached, own_down = grown(tile, margin, self.up.shape), whole((0, 0)), None
        if down:
            rows, columns = (axis.within(span) for axis, span in zip(down, tile, strict=True))
            if rows and columns:
                own_down, reached = Filter(rows[0], columns[0]), (rows[1], columns[1])
        task = _Task(
            tile,
            around,
            None if pixels is None else pixels[tile],
            None if valid is None else valid[around],
            own_down,
            np.empty(shape_of(reached), np.float32),
            correlated,
        )
        is_native = native.is_built() and self.encoding.native_rule
        sums = self._natively(task) if is_native else self._with_numpy(task)
        return TileMeasures(reached, task.reduced, *sums)

    def _with_numpy(self, task: _Task) -> tuple[float, float]:
        inner, values = moved(task.tile, task.around, -1), self.up(self.smooth, task.around)
        valid = np.ones(values.shape, bool) if task.valid is None else task.valid
        for weight, detail in zip(self.weights, self.details, strict=True):
            values += np.float32(weight) * detail[task.around]
        encoded, stored = np.empty(values.shape, self.encoding.dtype), np.empty_like(values)
        clipped = store(self.encoding, values, valid, self.level, self.scale, encoded, stored)
        if task.pixels is not None:
            task.pixels[...] = encoded[inner]
        if task.down:
            task.down(stored[inner], out=task.reduced)
        if not task.correlated:
            return 0, float(clipped[inner].sum())
        guide, window, floors, _ = task.correlated
        rho = local_correlation(stored, guide[task.around], window, valid, floors)
        return float(abs(rho[inner][task.correlated_rows]).sum()), float(clipped[inner].sum())

    @cached_property
    def _shared(self) -> tuple[native.View, np.ndarray, np.ndarray, int]:
        """What the native code takes alike for every tile."""
        assert self.encoding.native_rule
        numbers, kind = self.encoding.native_rule
        rule = np.array([self.level, self.scale, *numbers], float)
        return native.floats(self.smooth), np.array(self.weights, np.float32), rule, kind

    def _natively(self, task: _Task) -> tuple[float, float]:
        (smooth, weights, rule, kind), around, down = self._shared, task.around, task.down
        packed = any(detail.dtype == np.int16 for detail in self.details[:1])
        details = [(native.View if packed else native.floats)(x[around]) for x in self.details]
        guide, window, floors, _ = task.correlated or (None, 0, (0, 0), None)
        valid = native.View(None) if task.valid is None else native.floats(task.valid)
        against = native.View(None) if guide is None else native.floats(guide[around])
        plans = self.up.plans(around) + (down.plans(whole(down.shape)) if down else ())
        handles, rows = [p.handle for p in plans] + [None] * (4 - len(plans)), task.correlated_rows
        call = _Tile(
            *shape_of(around),
            *(span.start for span in moved(task.tile, around, -1)),
            *shape_of(task.tile),
            smooth,
            *handles,
            native.side_by_side(details),
            weights.ctypes.data,
            len(details),
            packed,
            valid,
            against,
            rule.ctypes.data,
            kind,
            self.encoding.dtype.itemsize,
            window,
            rows.start,
            rows.stop - rows.start,
            *floors,
            native.View(task.pixels),
            native.View(task.reduced if down else None),
        )
        native.library().rhopnn_render_tile(ctypes.byref(call))
        return call.correlation, call.clipped


def store(
    to: Encoding,
    values: np.ndarray,
    valid: np.ndarray,
    level: float,
    scale: float,
    pixels: np.ndarray,
    stored: np.ndarray,
) -> np.ndarray:
    """Stores `level + scale * values` in `pixels`, and returns where it had to clip.

    `stored` gets the same rounded values in the units of `values`, and 0 where invalid.
    """
    valid = valid > 0
    exact = np.multiply(values, scale, dtype=np.float64)
    exact += level
    rounded = exact if to.dtype.kind == "f" else np.rint(exact)
    clipped = valid & ((rounded < to.clipped_below) | (rounded > to.limits[1]))
    pixels[...] = to.encode(exact, valid)
    np.subtract(pixels, level, out=exact, dtype=np.float64)
    exact[~valid] = 0
    # Adding 0 * values carries a NaN on, which an integer type would hide.
    with np.errstate(invalid="ignore"):
        stored[...] = (exact * (1 / scale)).astype(np.float32) + 0 * values
    return clipped
