"""Says in plain words what Wald's protocol has shown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.text import ranges

_ALIKE = 0.05  # errors that differ by less than this share count as the same


def in_words(
    bands: Sequence[Mapping[str, Any]], index: Mapping[str, Any] | None, ratio: int
) -> dict[str, Any]:
    """Each band, and the index, has the errors of rhopnn, the baseline and interpolation."""
    if not (bands := [band for band in bands if band["interpolation"] and band["baseline"]]):
        raise InputError("no band has any detail that could be compared; check the cube's nodata")
    plain, baseline = (
        np.array([band["rhopnn"] / band[name] for band in bands])
        for name in ("interpolation", "baseline")
    )
    usual, over_the_baseline = float(np.median(plain)), float(np.median(baseline))
    helps = usual < 1 - _ALIKE
    how = "helps" if helps else "does harm" if usual > 1 + _ALIKE else "makes little difference"
    lines = [
        f"Sharpening {how} on this pair. In the median band, rhopnn has {usual:.2f} times the "
        f"error of plain interpolation, and {over_the_baseline:.2f} times that of MTF-GLP, "
        "the baseline.",
        f"It beats interpolation in {np.count_nonzero(plain < 1 - _ALIKE)} of {len(bands)} bands.",
    ]
    if worse := [band["band"] for band, x in zip(bands, plain, strict=True) if x > 1 + _ALIKE]:
        lines.append(f"It is worse than interpolation in band(s) {ranges(worse)}.")
    if index and index["rhopnn"] is not None:
        lines.append(
            "The normalised difference of bands {bands[0]} and {bands[1]} is off by {rhopnn:.3f}, "
            "against {interpolation:.3f} by interpolation and {baseline:.3f} by the "
            "baseline.".format_map(index)
        )
    lines.append(
        f"This was measured on both images reduced by {ratio}, with the cube as the truth. Finer "
        "ground may differ, and the cube's own noise counts as error."
    )
    ratios = {"times_interpolation": usual, "times_baseline": over_the_baseline}
    return {"helps": helps, **ratios, "worse_bands": worse, "lines": lines}
