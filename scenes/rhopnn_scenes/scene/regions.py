"""A bounded sample of a scene, so that tuning and registration cost the same at any size."""

import numpy as np

from rhopnn_runtime.image.windows import Window, shape_of
from rhopnn_scenes.scene.scene import Scene

_COUNT = 4
_SIDE = 100  # HS pixels
_CANDIDATES_PER_AXIS = 8


def _candidate_spans(covered: np.ndarray, size: int) -> list[slice]:
    inside = np.flatnonzero(covered)
    size = min(size, len(inside))
    count = min(-(-len(inside) // size), _CANDIDATES_PER_AXIS)
    starts = np.linspace(inside[0], inside[-1] + 1 - size, count).astype(int).tolist()
    return [slice(start, start + size) for start in starts]


def representative_regions(scene: Scene) -> list[Scene]:
    return [*map(scene.crop, representative_windows(scene))]


def representative_windows(scene: Scene, count: int = _COUNT, side: int = _SIDE) -> list[Window]:
    """All of a small scene, or else well-filled windows of the guide that span its range of
    texture. `side` is in HS pixels."""
    if np.prod(shape_of(scene.hs_window)) <= count * side**2:
        return [_covered_window(scene)]
    size = round(side * scene.ratio)
    row_spans, column_spans = (
        _candidate_spans(covered, size) for covered in scene.coverage.per_axis
    )
    probe = scene.indexes[:: max(len(scene.indexes) // 3, 1)]
    windows = [(rows, columns) for rows in row_spans for columns in column_spans]
    filled, texture = np.array([_describe(scene.crop(window), probe) for window in windows]).T
    if not filled.any():  # a small island between the candidates
        return [_covered_window(scene)]
    usable = np.flatnonzero(filled >= 0.8 * filled.max())
    ranked = usable[np.argsort(texture[usable], kind="stable")]
    return [windows[some[len(some) // 2]] for some in np.array_split(ranked, count) if len(some)]


def _covered_window(scene: Scene) -> Window:
    rows, columns = (
        _candidate_spans(covered, len(covered))[0] for covered in scene.coverage.per_axis
    )
    return rows, columns


def _describe(region: Scene, probe: tuple[int, ...]) -> tuple[float, float]:
    (guide,), (valid,) = region.guide_mean.read([0])
    guide, valid = guide[::3], valid[::3]
    pairs = valid[:, 1:] & valid[:, :-1]
    if not pairs.any():
        return 0, 0
    hs_valid = region.hs.read(probe, region.hs_window)[1].any(axis=0) & ~region.excluded()
    steps = guide[:, 1:][pairs].astype(float) - guide[:, :-1][pairs]
    return min(valid.mean(), region.sample_rule.filled_share(hs_valid, region.coverage)), abs(
        steps
    ).mean()
