"""The grid on which a compact output holds each band's coarse remainder."""

import math

import numpy as np
from scipy import sparse

from rhopnn_scenes.image.filters import AxisFilter, Filter, lanczos
from rhopnn_scenes.io.compact.formula import LOBES
from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.scene.warping import WarpedSampling

_MARGIN = LOBES + 1  # GDAL then never meets the grid's edge
_FINER = 1.2  # a grid that is not in step with the HS pixels must be this much finer than theirs
_FINEST_STEP = 1.25  # guide pixels; below this, the guide's own grid is used
_ROUNDS, _NEGLIGIBLE = 6, 2e-4


def remainder_axes(sampling: Sampling) -> tuple[Axis, Axis]:
    """The HS grid itself, if its rows and columns run along the guide's."""
    steps = [axis.ratio for axis in sampling.axes]
    if isinstance(sampling, WarpedSampling):
        cycles = abs(np.linalg.inv(sampling.placement.matrix)).sum(axis=0)
        steps = (1 / (_FINER * cycles)).tolist()
    axes = []
    for axis, step in zip(sampling.axes, steps, strict=True):
        step, phase = (step, axis.offset % step) if step >= _FINEST_STEP else (1, 0)
        size = math.ceil(axis.guide_size / step) + 2 * _MARGIN + 1
        axes.append(Axis(step, phase - (_MARGIN + 1) * step, size, axis.guide_size))
    return axes[0], axes[1]


class RemainderGrid:
    """`up` interpolates from the grid as GDAL does. `fit` takes an image on the sampling's lattice
    to the one on the grid that comes closest to it when both are interpolated."""

    def __init__(self, sampling: Sampling) -> None:
        self.axes = remainder_axes(sampling)
        self.up = Filter(*(lanczos(axis.positions(), axis.hs_size, LOBES) for axis in self.axes))
        self.fit = Filter(*map(_fit, self.axes, self.up, sampling.lattice, sampling.up))


def _fit(axis: Axis, theirs: AxisFilter, lattice: Axis, ours: AxisFilter) -> AxisFilter:
    """Least squares, by a few steps from plain interpolation. Samples in the margin, which the
    guide's pixels hardly depend on, then stay near their start."""
    fit = lanczos((axis.centres() - lattice.offset) / lattice.ratio, lattice.hs_size).matrix
    gram, wanted = (theirs.matrix.T @ other.matrix / axis.ratio for other in (theirs, ours))
    for _ in range(_ROUNDS):
        fit = sparse.csr_array(fit + wanted - gram @ fit)
        fit.data[abs(fit.data) < _NEGLIGIBLE] = 0
        fit.eliminate_zeros()
    return AxisFilter(sparse.csr_array(fit.multiply(1 / fit.sum(axis=1).reshape(-1, 1))))
