"""Says in a few plain lines how a run went, and what to do next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rhopnn_runtime.text import ranges
from rhopnn_scenes.fusion.rendering.sharpener import FLAG_REASONS, UNCOUNTED
from rhopnn_scenes.registration.guide_fit import POOR_FIT

_GOOD_FIT = 0.6
_MOST_OF_THE_GROUND = 0.5
NOTABLE = 1e-3  # of a band's pixels, or of the ground
_REMEDIES = {
    "clipped": "Run again with --dtype float32, which neither clips nor rounds.",
    "floor": "Leave out the bands above the bound with --bands: they are mostly dark, or noise.",
    "unmet": "Look for hot pixels or an undeclared nodata value in the bands above the bound.",
    "interpolated": "Expect the bands that were made without the guide's detail to look softer.",
    "noisy": "Leave the noisy bands out of a fine analysis, or average them with their neighbours.",
    "overflow": "Run again with --precision float32, so that the network cannot overflow.",
    "untuned": "Tune a bundle on all of the bands, since some had no weights.",
}


class Measured(Protocol):
    @property
    def band(self) -> int: ...
    @property
    def e(self) -> float | None: ...
    @property
    def flag(self) -> str | None: ...


class Findings(NamedTuple):
    """What only the run itself knows."""

    detail_share: float
    excluded: float  # the share of the ground that is masked or in trouble
    gain_is_rough: bool
    is_bounded: bool  # whether the method moves bands inside the bound
    cut: list[int]  # the bands of which a notable share was clipped, or cut off at zero


@dataclass(frozen=True)
class Verdict:
    # Whether every band that is neither marked bad nor noisy has an e_b within `bound`.
    bound_held: bool
    bound: float
    guide_fit: float | None
    detail_share: float | None  # of the ground: how much of it got the guide's detail
    advice: str
    lines: list[str]  # all of the above in words, with the advice last


def verdict(
    bands: Sequence[Measured], bound: float, guide_fit: float | None, run: Findings | None = None
) -> Verdict:
    errors = {x.band: x.e for x in bands if x.e is not None and x.flag not in UNCOUNTED}
    others = " that is not bad or noisy" * any(band.flag in UNCOUNTED for band in bands)
    over = [number for number, error in errors.items() if error > bound]
    held = (
        f"The spectral bound of {bound:g} did not hold in band(s) {ranges(over)}"
        if over
        else f"The spectral bound of {bound:g} held in every band{others}"
    )
    worst = f"; the worst e_b is {max(errors.values()):.2f}." if errors else "."
    lines = [held + worst, _of_the_guide(guide_fit), *(_of_the_run(run) if run else ())]
    for flag, reason in FLAG_REASONS.items():
        if flagged := [band.band for band in bands if band.flag == flag]:
            lines.append(f"Band(s) {ranges(flagged)}: {reason}.")
    advice = _advice({band.flag for band in bands}, bool(over), guide_fit, run)
    share = run.detail_share if run else None
    return Verdict(not over, bound, guide_fit, share, advice, [*lines, advice])


def _of_the_run(run: Findings) -> list[str]:
    lines = [f"{math.floor(100 * run.detail_share + 1e-6)}% of the ground got the guide's detail."]
    if run.detail_share and (doubtful := run.excluded - (1 - run.detail_share)) >= NOTABLE:
        lines.append(
            f"That includes {doubtful:.1%} where the two images differ, as under thin cloud."
        )
    if run.cut:
        lines.append(f"Band(s) {ranges(run.cut)}: some pixels were cut off, at zero or at the top.")
    return lines


def _of_the_guide(fit: float | None) -> str:
    if fit is None:
        return "The guide's fit was not measured."
    how = "badly" if fit < POOR_FIT else "in part" if fit < _GOOD_FIT else "well"
    return f"The guide fits {how}: it explains {fit:.0%} of the cube's detail."


def _advice(flags: set[str | None], is_over: bool, fit: float | None, run: Findings | None) -> str:
    share = run.detail_share if run else None
    if fit is not None and fit < POOR_FIT:
        return "Check that the guide shows the same ground in the same season, or find another."
    if share is not None and 0 < share < _MOST_OF_THE_GROUND:
        return "Map the ground that got no detail with --quality, or find a clearer guide."
    if remedy := next((text for flag, text in _REMEDIES.items() if flag in flags), None):
        return remedy
    if is_over:
        return "The default method and preset hold every band to the bound."
    if run and share == 0 and run.is_bounded:
        return "The cube got no detail from the guide. Only a part of its own blur was undone."
    if share == 0:
        return "The cube was only interpolated, so use it as you would the input."
    if run and run.cut:
        return "Distrust ratios such as NDVI where a band was cut off, as in the deepest shadows."
    if run and run.excluded >= NOTABLE:
        return "Map the ground where the two images differ with --quality, and trust it less."
    if fit is None or fit < _GOOD_FIT or (run and run.gain_is_rough):
        return "Look at a close-up before you rely on the finest detail."
    return "Leave out the bands that are named above." if any(flags) else "Nothing needs attention."
