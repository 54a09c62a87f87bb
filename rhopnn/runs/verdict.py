"""Says in a few plain lines how a run went, and what to do next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from rhopnn_runtime.text import ranges
from rhopnn_scenes.fusion.rendering.sharpener import FLAG_REASONS
from rhopnn_scenes.registration.guide_fit import POOR_FIT

_GOOD_FIT = 0.6
_MOST_OF_THE_GROUND = 0.5
_REMEDIES = {
    "clipped": "Run again with --dtype float32, which neither clips nor rounds.",
    "floor": "Leave out the bands above the bound with --bands: they are mostly dark, or noise.",
    "unmet": "Look for hot pixels or an undeclared nodata value in the bands above the bound.",
    "interpolated": "Expect the bands that were made without the guide's detail to look softer.",
}


class Measured(Protocol):
    @property
    def band(self) -> int: ...
    @property
    def e(self) -> float | None: ...
    @property
    def flag(self) -> str | None: ...


@dataclass(frozen=True)
class Verdict:
    bound_held: bool  # whether every band that is not marked bad has an e_b within `bound`
    bound: float
    guide_fit: float | None
    detail_share: float | None  # of the ground: how much of it got the guide's detail
    advice: str
    lines: list[str]  # all of the above in words, with the advice last


def verdict(
    bands: Sequence[Measured], bound: float, guide_fit: float | None, detail_share: float | None
) -> Verdict:
    errors = {band.band: band.e for band in bands if band.e is not None and band.flag != "bad"}
    over = [number for number, error in errors.items() if error > bound]
    held = (
        f"The spectral bound of {bound:g} did not hold in band(s) {ranges(over)}"
        if over
        else f"The spectral bound of {bound:g} held in every band"
    )
    worst = f"; the worst e_b is {max(errors.values()):.2f}." if errors else "."
    lines = [held + worst, _of_the_guide(guide_fit)]
    if detail_share is not None:
        lines.append(f"{detail_share:.0%} of the ground got the guide's detail.")
    if plain := [band.band for band in bands if band.flag == "interpolated"]:
        lines.append(f"Band(s) {ranges(plain)} were {FLAG_REASONS['interpolated']}.")
    advice = _advice({band.flag for band in bands}, bool(over), guide_fit, detail_share)
    return Verdict(not over, bound, guide_fit, detail_share, advice, [*lines, advice])


def _of_the_guide(fit: float | None) -> str:
    if fit is None:
        return "The guide's fit was not measured."
    how = "badly" if fit < POOR_FIT else "in part" if fit < _GOOD_FIT else "well"
    return f"The guide fits {how}: it explains {fit:.0%} of the cube's detail."


def _advice(flags: set[str | None], is_over: bool, fit: float | None, share: float | None) -> str:
    if fit is not None and fit < POOR_FIT:
        return "Check that the guide shows the same ground in the same season, or find another."
    if share is not None and 0 < share < _MOST_OF_THE_GROUND:
        return "Map the ground that is only interpolated with --quality, or find a clearer guide."
    if remedy := next((text for flag, text in _REMEDIES.items() if flag in flags), None):
        return remedy
    if is_over:
        return "The default method and preset hold every band to the bound."
    if share == 0:
        return "The cube was only interpolated, so use it as you would the input."
    if fit is None or fit < _GOOD_FIT:
        return "Look at a close-up before you rely on the finest detail."
    return "Nothing needs attention."
