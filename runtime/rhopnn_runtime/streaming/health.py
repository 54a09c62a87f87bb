"""Says how each tile went, and warns once when a fault begins."""

from dataclasses import dataclass

import numpy as np

from rhopnn_runtime.errors import warn
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.method.bands import AS_INTERPOLATION
from rhopnn_runtime.method.gaps import HUGE
from rhopnn_runtime.method.network import OTHER_UNITS
from rhopnn_runtime.streaming.tracking import LONGEST_SHIFT, Tracked
from rhopnn_runtime.streaming.window import Window
from rhopnn_runtime.text import ranges

FAULTS = {
    "useless_guide": "the guide does not show the cube's detail; check what it sees",
    "shift_limit": f"the cube is displaced by {LONGEST_SHIFT} of its pixels or more; tune anew",
    "dead_band": "band(s) {} are constant, and come out so",
    "wild_values": "values in {} lie far outside all around them, and were replaced",
    "lost_lines": "lines of the {} never came, and are gaps",
    "spectral_bound": "{} miss the spectral bound",
    "other_units": "the {} far from the values that the paper preset was tuned on; convert the "
    "lines to the same units, or tune on them",
}


@dataclass(frozen=True)
class Health:
    """Of one array of a stream. Lines and shifts are in guide pixels."""

    first_line: int
    lines: int
    guide_fit: float  # the share of the reduced guide's detail that the cube shows too
    shift: tuple[float, float]  # down and to the right, beyond the bundle's; it was corrected
    exposure: float  # the cube's over the guide's, where the tuned scene had 1
    detail_share: float  # of the guide's detail, where 0 is interpolation
    faults: list[str]
    noisy: list[int]  # the bands that were left above the bound, so as not to fit their noise


def faults_of_lines(
    file: StreamFile, tracked: Tracked, cube: Window, guide: Window, count: int
) -> dict[str, str]:
    """Each with the words that its message needs. The tile has `count` HS lines."""
    notes = cube.notes[:, cube.tile][:, :count]
    guide_notes = guide.notes[:, guide.tile][:, : round(count * guide.per_hs_line)]
    both = {"cube": notes, "guide": guide_notes}
    wild = (
        _numbered("band(s) ", notes["wild"].any(axis=1)),
        "the guide" * bool(guide_notes["wild"].any()),
    )
    found = {
        "useless_guide": " " * tracked.is_useless,
        "shift_limit": " " * tracked.is_at_its_limit,
        "dead_band": _numbered("", (~np.isnan(notes["dead"])).all(axis=1)),
        "wild_values": " and ".join(filter(None, wild)),
        "lost_lines": " and the ".join(name for name, one in both.items() if one["lost"].any()),
        "other_units": _in_other_units(file, cube, guide) if file.design.is_paper else "",
    }
    return {name: words for name, words in found.items() if words}


def over_the_bound(file: StreamFile, errors: np.ndarray) -> tuple[dict[str, str], list[int]]:
    """The fault, if there is one, and the numbers of the noisy bands."""
    bounds, spared = (
        np.concatenate([one[name] for one in file.passes])
        for name in ("bands.bound", "bands.spared")
    )
    over = errors > bounds
    noisy = over & (spared > 0) & (errors <= AS_INTERPOLATION)
    numbers = np.array(file.sensor.bands or range(1, len(over) + 1))
    kind, missed = "band(s)" if file.sensor.bands else "mix(es)", numbers[over & ~noisy].tolist()
    return {"spectral_bound": f"{kind} {ranges(missed)}"} if missed else {}, numbers[noisy].tolist()


def _numbered(prefix: str, chosen: np.ndarray | np.bool_) -> str:
    return prefix + ranges((np.flatnonzero(chosen) + 1).tolist()) if chosen.any() else ""


def _in_other_units(file: StreamFile, cube: Window, guide: Window) -> str:
    """The paper's network has biases, so its weights fit only values of the size that they saw."""
    for name, window, key in (("guide", guide, "guide_means"), ("cube", cube, "means")):
        tuned = abs(file.watching[f"screen.{key}"])
        some = window.values[tuned > 0, window.tile, ::4]
        if (valid := some < HUGE).any():
            factor = abs(some[valid]).mean() / tuned[tuned > 0].mean()
            if not 1 / OTHER_UNITS < factor < OTHER_UNITS:
                return f"{name} is at {factor:.2g} times its tuned level, and so"
    return ""


def announce(faults: dict[str, str], first_line: int, before: Health | None) -> None:
    for name, words in faults.items():
        if not (before and name in before.faults):
            warn(f"{name} from line {first_line} of the output on: {FAULTS[name].format(words)}")
