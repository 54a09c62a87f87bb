"""Chooses the three bands to show."""

from __future__ import annotations

from typing import Any

_RED_GREEN_BLUE, _NEAR_ENOUGH = (640, 550, 460), 60  # nm


def true_colour_bands(bands: list[dict[str, Any]]) -> list[int]:
    """Their numbers in the output, for red, green and blue. A cube that lacks those colours gets
    three bands from across its range. `bands` is the item of rhopnn's result."""
    numbered = dict(enumerate(bands, 1))
    usable = [
        number
        for number, band in numbered.items()
        if band.get("good", True) and band.get("flag") not in ("dead", "constant", "bad")
    ] or list(numbered)
    known = {n: numbered[n]["wavelength"] for n in usable if numbered[n]["wavelength"]}
    if known:
        nearest = [
            min((abs(nm - wanted), n) for n, nm in known.items()) for wanted in _RED_GREEN_BLUE
        ]
        if max(nearest)[0] <= _NEAR_ENOUGH:
            return [number for _, number in nearest]
        usable = sorted(known, key=known.__getitem__)
    return [usable[round(share * (len(usable) - 1))] for share in (0.85, 0.5, 0.15)]
