"""Reads images at arbitrary positions, which no separable filter can do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from rhopnn_runtime import native
from rhopnn_runtime.image.windows import Shape, Window, shape_of, whole
from rhopnn_scenes.image.filters import AxisFilter, Filter, lanczos, mirrored

SPLINE_VARIANCE = 1 / 3  # a cubic B-spline blurs like a Gaussian of this variance, in samples
_MARGIN = 2  # pixels by which an oversampled image reaches beyond the original
_NODE_MARGIN = 4
_DERIVATIVES = (0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)  # by the row, and by the column


class Gather:
    """Evaluates the cubic B-spline whose coefficients are an image, at the given positions.

    `positions` is (2, height, width): a row and a column of that image for each output pixel.
    Beyond the image, its edge is repeated. `terms` holds five more images, if any, that multiply
    the spline's derivatives: by the row, by the column, twice by each of them, and once by both.
    """

    def __init__(self, positions: np.ndarray, terms: np.ndarray | None = None) -> None:
        self.terms = None if terms is None else np.ascontiguousarray(terms, np.float32)
        self.positions = np.ascontiguousarray(positions, np.float32)
        self.shape: Shape = (positions.shape[1], positions.shape[2])

    def __call__(
        self, image: np.ndarray, window: Window | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        window = window or whole(self.shape)
        positions = self.positions[(slice(None), *window)]
        out = np.empty(shape_of(window), np.float32) if out is None else out
        if out.shape != positions.shape[1:]:
            raise ValueError(f"the shapes {positions.shape[1:]} and {out.shape} differ")
        terms = () if self.terms is None else self.terms[(slice(None), *window)]
        if native.is_built():
            views = native.floats(image), *image.shape, *map(native.floats, positions)
            factors = [*map(native.floats, terms)]
            listed = native.side_by_side(factors) if factors else None
            native.library().rhopnn_gather_terms(*views, listed, *out.shape, native.View(out))
        else:
            orders = zip((1, *terms), _DERIVATIVES, strict=False)
            out[...] = sum(factor * _spline_at(image, positions, order) for factor, order in orders)
        return out


def _spline_at(image: np.ndarray, positions: np.ndarray, orders: tuple[int, int]) -> np.ndarray:
    """A derivative of the spline, for when there is no native code."""
    axes = []
    for at, size, order in zip(positions, image.shape, orders, strict=True):
        at = np.nan_to_num(at, nan=-2).clip(-2, size + 1)
        taps = np.floor(at).astype(int) + np.arange(-1, 3)[:, None, None]
        axes.append((taps.clip(0, size - 1), _basis()(at - taps, order, True)))
    (rows, down), (columns, across) = axes
    return np.einsum("ijyx,iyx,jyx->yx", image[rows[:, None], columns], down, across)


@cache
def _basis() -> Callable[..., np.ndarray]:
    return scipy.interpolate.BSpline.basis_element(range(-2, 3))


def resampling(shape: Shape, positions: np.ndarray) -> tuple[Filter, Gather]:
    """Two steps that interpolate an image at any positions, and keep its finest detail.

    A spline alone would lose that detail, so the image is first oversampled by two.
    """
    return Filter(*map(_oversampling, shape)), Gather(2 * (positions + _MARGIN))


def _oversampling(size: int) -> AxisFilter:
    dense = lanczos(np.arange(2 * (size + 2 * _MARGIN) - 1) / 2 - _MARGIN, size)
    # This filter turns samples into spline coefficients (Unser, Aldroubi and Eden 1991).
    offsets = np.arange(-6, 7)
    weights = (np.sqrt(3) - 2) ** abs(offsets)
    taps = mirrored(np.arange(dense.outputs)[:, None] + offsets, dense.outputs)
    to_spline = AxisFilter.from_taps(taps, weights / weights.sum(), dense.outputs)
    return AxisFilter(to_spline.matrix @ dense.matrix)


@dataclass(frozen=True, eq=False)
class SmoothMap:
    """A few values that vary smoothly over an image, as a spline on a coarse grid of nodes."""

    nodes: np.ndarray  # (values, rows, columns) of spline coefficients
    start: tuple[float, float]  # where the first node lies in the image
    step: float  # between nodes, in pixels

    @classmethod
    def through(cls, samples: np.ndarray, start: tuple[float, float], step: float) -> "SmoothMap":
        """The map that takes exactly these values at its nodes."""
        margins = (0, 0), (_NODE_MARGIN,) * 2, (_NODE_MARGIN,) * 2
        padded = np.pad(samples, margins, mode="reflect", reflect_type="odd")
        nodes = np.stack([scipy.ndimage.spline_filter(x, mode="nearest") for x in padded])
        return cls(nodes.astype(np.float32), start, step).moved((_NODE_MARGIN * step,) * 2)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """From (2, height, width) positions to (values, height, width)."""
        gather = Gather((positions - np.array(self.start, np.float32)[:, None, None]) / self.step)
        return np.stack([gather(image) for image in self.nodes])

    def moved(self, corner: tuple[float, float]) -> "SmoothMap":
        """The same map over a crop of the image that starts at `corner`."""
        return replace(self, start=(self.start[0] - corner[0], self.start[1] - corner[1]))


def grid(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The (2, rows, columns) positions of all pairs."""
    return np.stack(np.broadcast_arrays(rows[:, None], columns), dtype=np.float32, casting="unsafe")


def pixel_grid(window: Window) -> np.ndarray:
    return grid(*(np.arange(span.start, span.stop) for span in window))
