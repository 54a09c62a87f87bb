"""Prints what clouds, changed ground, gaps and stripes cost, with no mask given.

    python benchmarks/weather.py SCENE.mat...

Each scene's truth and guide are used, at a ratio of 3. `spared` is the error on untouched ground
over that in a run without trouble. `touched` is the error where only the guide is wrong, over that
of plain interpolation.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import io

import rhopnn
import troubles
from processes import print_table, print_target


def costs(path: Path) -> dict[str, tuple[float, float]]:
    source = io.loadmat(path)
    side = len(source["I_GT"]) // troubles.RATIO * troubles.RATIO
    truth, guide = (
        np.moveaxis(np.atleast_3d(source[k])[:side, :side], -1, 0) for k in ("I_GT", "I_PAN")
    )
    truth = truth[:: len(truth) // 50 + 1].astype("f4")
    clean, found = troubles.Troubled.clean(truth, guide), {}
    usual, plain = (
        rhopnn.sharpen(clean.hs(), clean.guide, **o) for o in ({"no_tune": True}, {"method": "exp"})
    )
    for kind in troubles.KINDS:
        pair = kind(clean)
        fused = rhopnn.sharpen(pair.hs(), pair.guide, no_tune=True)
        found[kind.__name__.replace("_", " ")] = tuple(
            troubles.error(fused, truth, at) / troubles.error(other, truth, at)
            if at.any()
            else np.nan
            for other, at in ((usual, pair.spared()), (plain, pair.touched()))
        )
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    measured = {Path(name).stem: costs(Path(name)) for name in sys.argv[1:]}
    kinds = list(next(iter(measured.values())))
    table = np.array([[one[kind] for one in measured.values()] for kind in kinds])
    print_table(
        ["Trouble", *(f"{name}: {what}" for name in measured for what in ("spared", "touched"))],
        [
            [k, *(f"{x:.2f}".replace("nan", "") for x in row.flat)]
            for k, row in zip(kinds, table, strict=True)
        ],
    )
    print_target("spared, one trouble", table[:-1, :, 0].max(), 1.06)
    print_target("spared, everything", table[-1, :, 0].max(), 1.15)
    print_target("touched", np.nanmax(table[..., 1]), 1)
