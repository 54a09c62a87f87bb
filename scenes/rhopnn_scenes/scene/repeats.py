"""Takes a cube whose pixels repeat back to the grid that it was measured on.

A cube that was put on a finer grid by nearest neighbour holds each measurement several times. The
edges of those blocks are not on the ground, and undoing the blur would turn them into waves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.patches import grown
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.image.resampling import grid
from rhopnn_scenes.scene.geometry import LONGEST_SHIFT
from rhopnn_scenes.scene.sampling import Axis
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.scene.warping import Placement

_PROBED_BANDS = 8
_LONGEST_RUN = 8  # pixels: a longer run of one spectrum is flat or saturated ground
_LEAST_REPEAT = 1.2  # a rotation alone repeats fewer pixels, and is modelled as scatter
_PERIOD_DOUBT = 0.05  # how far the true period may lie from the mean length of a run


def without_repeats(scene: Scene) -> Scene:
    """The scene with one HS pixel for each measurement. It is unchanged if none repeats."""
    window = grown(scene.hs_window, LONGEST_SHIFT, scene.hs.shape)
    good = [index for index, band in enumerate(scene.hs.bands) if band.good] or [0]
    values, valid = scene.hs.read(good[:: -(-len(good) // _PROBED_BANDS)], window)
    values, present = np.where(valid, values, 0), np.logical_or.reduce(valid)
    cells = _cells(values.swapaxes(1, 2), present.T), _cells(values, present)
    if all(cell.ratio == 1 for cell in cells):
        return scene
    rows, columns = (
        replace(cell.shifted(span.start), guide_size=size)
        for cell, span, size in zip(cells, window, scene.hs.shape, strict=True)
    )
    return _on_cells(scene, rows, columns)


def _cells(values: np.ndarray, present: np.ndarray) -> Axis:
    """How the measurements lie along the last axis of the stored pixels."""
    size = present.shape[1]
    changes = (values[..., 1:] != values[..., :-1]).any(axis=0)
    lines, edges = np.nonzero(changes & present[:, 1:] & present[:, :-1])
    gaps_before = np.cumsum(~present, axis=1)[lines, edges]
    runs = np.diff(edges)[(np.diff(lines) == 0) & (np.diff(gaps_before) == 0)]
    runs = runs[runs <= _LONGEST_RUN]
    if len(runs) < size or runs.mean() < _LEAST_REPEAT or not _is_even(runs, values, lines, edges):
        return Axis(1.0, 0, size, size)
    # The edges between measurements recur at one frequency, whose phase says where they lie.
    spectrum = np.fft.fft(np.bincount(edges), 64 * size)
    frequencies = np.arange(len(spectrum)) / len(spectrum)
    best = (abs(spectrum) * (abs(frequencies * runs.mean() - 1) < _PERIOD_DOUBT)).argmax()
    period = 1 / frequencies[best]
    edge = 0.5 - np.angle(spectrum[best]) / (2 * np.pi) * period
    first = edge % period - period * (edge % period > 0)  # of the cell over pixel 0
    first += period * (first + period <= 0)
    count = int((size - 1 - first) // period) + 1
    return Axis(round(float(period), 6), round(float(first + period / 2), 6), count, size)


def _is_even(runs: np.ndarray, values: np.ndarray, lines: np.ndarray, edges: np.ndarray) -> bool:
    """Whether the runs come from a grid. Those of smooth ground in few counts come by chance: they
    have all lengths, and end in a step of one count."""
    steps = abs(values[:, lines, edges + 1].astype(float) - values[:, lines, edges]).max(axis=0)
    least = steps.min()
    by_chance = np.sqrt(runs.mean() * (runs.mean() - 1))  # the deviation of such lengths
    return bool(np.median(steps) > 4 * least or runs.std() < by_chance / 2)


def _on_cells(scene: Scene, rows: Axis, columns: Axis) -> Scene:
    cells = rows, columns
    picked = [np.rint(cell.centres()).astype(int).clip(0, cell.guide_size - 1) for cell in cells]
    down, across = (
        Axis(a.ratio * c.ratio, a.offset + a.ratio * c.offset, c.hs_size, a.guide_size)
        for a, c in zip(scene.axes, cells, strict=True)
    )
    placement = scene.placement
    if placement:
        targets = placement.on_guide(grid(rows.centres(), columns.centres()).astype(float))
        placement = Placement.through(targets, (0, 0), 1)
    return replace(
        scene.with_geometry(repeats=(rows.ratio, columns.ratio)),
        hs=_picking(scene.hs, picked),
        hs_mask=scene.hs_mask and _picking(scene.hs_mask, picked),
        axes=(down, across),
        placement=placement,
    )


def _picking(raster: Raster, picked: Sequence[np.ndarray]) -> Raster:
    """Only these rows and columns. The scene's axes place them, so they need no georeferencing."""

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        rows, columns = (at[span] for at, span in zip(picked, window, strict=True))
        around = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        return raster.reader(indexes, around)[:, rows - rows[0]][..., columns - columns[0]]

    shape = len(picked[0]), len(picked[1])
    return replace(
        raster, shape=shape, reader=read, transform=None, gcps=(), rpcs=None, geolocation=None,
        looked=None, resampling=None, masks=(),
    )  # fmt: skip
