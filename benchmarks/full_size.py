"""Sharpens simulated PRISMA L2D products, up to the real size, and prints time and memory.

    python benchmarks/full_size.py SCRATCH_FOLDER [HS_SIDE ...]

The real size needs 28 GB of disk, which is freed again.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

from processes import hardware, print_table, print_target, rhopnn
from simulation import write_prisma

REAL_SIDE = 1210


def measure(side: int, folder: Path) -> list[object]:
    product, output = folder / "PRS_L2D_STD_simulated.he5", folder / "out.tif"
    valid = np.count_nonzero(write_prisma(product, (side, side + 9), rich=True).pan)
    done = rhopnn("sharpen", product, "-o", output)
    with rasterio.open(output) as cube:
        assert np.count_nonzero(cube.read(cube.count)) == valid
        size = f"{cube.height} × {cube.width} × {cube.count}", f"{output.stat().st_size / 1e9:.1f}"
    print(done.result["seconds"], file=sys.stderr)
    if side == REAL_SIDE:
        print_target("minutes", done.seconds / 60, 7)
        print_target("GB of memory", done.peak_mb / 1e3, 3)
    return [
        *size,
        len(done.result["components"]),
        f"{done.seconds:.0f}",
        f"{done.peak_mb / 1e3:.1f}",
    ]


if __name__ == "__main__":
    rows = []
    for hs_side in map(int, sys.argv[2:] or (100, 400, REAL_SIDE)):
        with TemporaryDirectory(dir=sys.argv[1]) as scratch:
            rows.append(measure(hs_side, Path(scratch)))
    print(f"{hardware()}.\n")
    print_table(["Output", "File, GB", "Components", "Seconds", "Peak memory, GB"], rows)
