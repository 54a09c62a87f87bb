"""A sensor's filters as a few taps each.

Away from an image's edge, each filter repeats itself after a few pixels. So its taps are read from
the middle of a scene's own matrix, and the geometry is only more numbers.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from rhopnn_scenes.fusion.components.round_trip_noise import RoundTripNoise
from rhopnn_scenes.image.filters import AxisFilter, lanczos
from rhopnn_scenes.scene.sampling import Axis, Sampling, inverse_of

_PERIODS = 64  # the length of the axis that taps are read from
_SHORT_LOBES, _RESTORING_TERMS = 2, 4
_SHIFT_REACH = 12  # guide pixels
# HS pixels that each filter reaches. Those onto the guide's grid get the slack too.
_ONTO_THE_GUIDE = {"up": 8, "short": 2, "spline": 2, "nearest": 1}
_ON_THE_HS_GRID = {"round_trip": 8, "inverse": 12, "short_trip": 3, "spline_trip": 3, "restore": 5}
_DOWN_REACH = 3
_NEGLIGIBLE = 2e-4  # a tap on the HS grid that is not worth its time


@dataclass(frozen=True)
class Grids:
    """How the cube lies on the guide. Each pair is (down, across)."""

    ratios: tuple[Fraction, ...]
    offsets: tuple[float, ...]  # of the first HS pixel's centre, in guide pixels
    mtf_gain: float
    slack: int  # HS pixels by which the taps are longer, so that any small shift fits them

    @cached_property
    def noise(self) -> RoundTripNoise:
        rows, columns = map(_axis, self.ratios, self.offsets)
        return RoundTripNoise(Sampling(rows, columns, self.mtf_gain))

    def numbers(self, kind: str, names: Iterable[str], shifts: np.ndarray) -> dict[str, np.ndarray]:
        """Some filters for channels that each have a shift of their own, in guide pixels."""
        found = {}
        for axis, ratio, offset, own in zip(
            ("rows", "columns"), self.ratios, self.offsets, shifts.T, strict=True
        ):
            each = [
                _taps(ratio, offset + shift, self.mtf_gain, self.slack) for shift in own.tolist()
            ]
            for name in names:
                key = "slope" if name == f"down_by_{axis[:-1]}" else name.partition("_by_")[0]
                found[f"{kind}.{name}.{axis}"] = np.array([taps[key] for taps in each])
        return found


def _axis(ratio: Fraction, offset: float) -> Axis:
    return Axis(float(ratio), offset, _PERIODS * ratio.denominator, _PERIODS * ratio.numerator)


def _periodic(
    of: AxisFilter, phases: int, stride: int, reach: int, least: float = 1e-7
) -> np.ndarray:
    """(phases, taps), from `reach` inputs before a period until as many after it."""
    middle = of.inputs // stride // 2
    rows = of.matrix[middle * phases : (middle + 1) * phases].toarray()
    taps = rows[:, middle * stride - reach : (middle + 1) * stride + reach]
    taps[abs(taps) < least] = 0
    return taps / taps.sum(axis=1, keepdims=True)


@lru_cache(64)
def _taps(ratio: Fraction, offset: float, gain: float, slack: int) -> dict[str, np.ndarray]:
    fine, coarse = ratio.numerator, ratio.denominator
    axis = _axis(ratio, offset)
    sampling = Sampling(axis, axis, gain)
    filters = {name: getattr(sampling, name).rows for name in ("up", "round_trip", "inverse")}
    filters["short"] = lanczos(axis.positions(), axis.hs_size, _SHORT_LOBES)
    filters["spline"] = sampling.by_spline[1].rows
    filters["nearest"] = axis.nearest(np.ones(axis.guide_size))
    for name in ("short", "spline"):
        filters[f"{name}_trip"] = AxisFilter(sampling.down.rows.matrix @ filters[name].matrix)
    filters["restore"] = inverse_of(filters["short_trip"], _RESTORING_TERMS)
    taps = {n: _periodic(filters[n], fine, coarse, x + slack) for n, x in _ONTO_THE_GUIDE.items()}
    taps |= {
        n: _periodic(filters[n], coarse, coarse, x, _NEGLIGIBLE) for n, x in _ON_THE_HS_GRID.items()
    }
    before, taps["down"], after = (
        _periodic(
            axis.shifted(by).reduction(gain), coarse, fine, math.ceil((_DOWN_REACH + slack) * ratio)
        )
        for by in (-0.05, 0, 0.05)
    )
    return taps | {"slope": (after - before) / 0.1}


def shifting(shifts: np.ndarray) -> dict[str, np.ndarray]:
    """Lines up the guide's bands."""
    places = np.arange(8 * _SHIFT_REACH)
    return {
        f"guide.shifts.{axis}": np.array(
            [_periodic(lanczos(places + by, len(places)), 1, 1, _SHIFT_REACH) for by in own]
        )
        for axis, own in zip(("rows", "columns"), shifts.T.astype(float), strict=True)
    }
