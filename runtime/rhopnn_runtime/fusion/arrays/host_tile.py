"""Makes one tile of an output band on the CPU, and measures it as stored."""

from typing import NamedTuple

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.fusion.arrays.operations import Rendering
from rhopnn_runtime.image.correlation import local_correlation
from rhopnn_runtime.image.filters import Filter
from rhopnn_runtime.image.windows import Window, grown, moved, shape_of, whole


class TileMeasures(NamedTuple):
    reached: Window  # the lattice points that see the tile
    reduced: np.ndarray  # the tile's contribution to them
    correlation: float  # the sum of |local correlation|
    clipped: float


def render_tile(
    band: Rendering, pixels: np.ndarray, tile: Window, correlates: bool
) -> TileMeasures:
    """Writes the tile into `pixels`, which is the whole band. Unless it `correlates`, the tile's
    correlation is left at 0."""
    sampling, window = band.sampling, band.sampling.correlation_window * correlates
    around = grown(tile, window, sampling.guide_shape)
    rows, columns = (axis.within(span) for axis, span in zip(band.down, tile, strict=True))
    down = Filter(rows[0], columns[0]) if rows and columns else None
    reached = (rows[1], columns[1]) if rows and columns else whole((0, 0))
    reduced = np.empty(shape_of(reached), np.float32)
    render = _natively if native.is_built() and band.encoding.native_rule else _with_numpy
    return TileMeasures(
        reached, reduced, *render(band, pixels[tile], tile, around, window, down, reduced)
    )


def _with_numpy(
    band: Rendering,
    pixels: np.ndarray,
    tile: Window,
    around: Window,
    window: int,
    down: Filter | None,
    reduced: np.ndarray,
) -> tuple[float, float]:
    inner, valid = moved(tile, around, -1), band.valid[around]
    values = band.sampling.up(band.smooth, around)
    for weight, detail in zip(band.weights, band.details, strict=True):
        values += np.float32(weight) * detail[around]
    encoded, stored = np.empty(values.shape, pixels.dtype), np.empty_like(values)
    clipped = band.encoding.store(values, valid, band.level, band.scale, encoded, stored)
    pixels[...] = encoded[inner]
    if down:
        down(stored[inner], out=reduced)
    if not window:
        return 0, float(clipped[inner].sum())
    rho = local_correlation(stored, band.guide[around], window, valid, band.floors)
    return float(abs(rho[inner]).sum()), float(clipped[inner].sum())


def _natively(
    band: Rendering,
    pixels: np.ndarray,
    tile: Window,
    around: Window,
    window: int,
    down: Filter | None,
    reduced: np.ndarray,
) -> tuple[float, float]:
    assert band.encoding.native_rule
    (numbers, kind), up = band.encoding.native_rule, band.sampling.up
    if band.smooth.shape != (up.rows.inputs, up.columns.inputs):
        raise ValueError(f"this sampling does not take an image of {band.smooth.shape}")
    rule = np.array([band.level, band.scale, *numbers], float)
    weights = np.array(band.weights, np.float32)
    smooth = native.floats(band.smooth)
    valid, guide, *details = (
        native.floats(x[around]) for x in (band.valid, band.guide, *band.details)
    )
    plans = up.plans(around) + (down.plans(whole(down.shape)) if down else ())
    handles = [plan.handle for plan in plans] + [None] * (4 - len(plans))
    call = native.Tile(
        *shape_of(around),
        *(span.start for span in moved(tile, around, -1)),
        *shape_of(tile),
        smooth,
        *handles,
        native.side_by_side(details),
        weights.ctypes.data,
        len(details),
        valid,
        guide,
        rule.ctypes.data,
        kind,
        window,
        *band.floors,
        native.View(pixels),
        native.View(reduced if down else None),
    )
    native.library().rhopnn_render(call)
    return call.correlation, call.clipped
