"""Sharpens simulated PRISMA L2D products, up to the real size, and prints time and memory.

    python benchmarks/full_size.py SCRATCH_FOLDER [HS_SIDE ...]

The real size needs 28 GB of disk, which is freed again. Each product is then sharpened once more,
on a few bands, under a displaced guide of four bands, to measure the memory that those add.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

from processes import hardware, print_table, print_target, rhopnn
from simulation import Pair, spectra, write_prisma

REAL_SIDE = 1210


def write_displaced_guide(path: Path, pair: Pair, profile: dict) -> None:
    with rasterio.open(path, "w", **profile | {"count": 4}) as guide:
        for number, mix in enumerate(spectra([490, 560, 665, 842]), 1):
            band = np.tensordot(mix, pair.maps, 1).astype(np.uint16)
            for row, line in enumerate(band):
                line[:] = np.roll(line, round(2.5 * np.sin(row / 60)))
            guide.write(band * (pair.pan > 0), number)


def measure(side: int, folder: Path) -> list[object]:
    product, output = folder / "PRS_L2D_STD_simulated.he5", folder / "out.tif"
    pair = write_prisma(product, (side, side + 9), rich=True)
    valid = np.count_nonzero(pair.pan)
    done = rhopnn("sharpen", product, "-o", output)
    with rasterio.open(output) as cube:
        assert np.count_nonzero(cube.read(cube.count)) == valid
        size = f"{cube.height} × {cube.width} × {cube.count}", f"{output.stat().st_size / 1e9:.1f}"
        write_displaced_guide(folder / "guide.tif", pair, cube.profile)
    del pair
    output.unlink()
    guided = rhopnn(
        "sharpen", product, "--pan", folder / "guide.tif", "-o", output, "--bands", "1-8"
    )
    assert guided.result["field"]
    print(done.result["seconds"], guided.result["seconds"], file=sys.stderr)
    if side == REAL_SIDE:
        print_target("minutes", done.seconds / 60, 7)
        print_target("GB of memory", done.peak_mb / 1e3, 3)
        print_target("GB of memory with a field and four guide bands", guided.peak_mb / 1e3, 4)
    return [
        *size,
        len(done.result["components"]),
        f"{done.seconds:.0f}",
        f"{done.peak_mb / 1e3:.1f}",
        f"{guided.peak_mb / 1e3:.1f}",
    ]


if __name__ == "__main__":
    rows = []
    for hs_side in map(int, sys.argv[2:] or (100, 400, REAL_SIDE)):
        with TemporaryDirectory(dir=sys.argv[1]) as scratch:
            rows.append(measure(hs_side, Path(scratch)))
    print(f"{hardware()}.\n")
    print_table(
        [
            "Output",
            "File, GB",
            "Components",
            "Seconds",
            "Peak memory, GB",
            "With a field and a guide",
        ],
        rows,
    )
