"""Sharpens simulated PRISMA L2D products, up to the real size, and prints time and memory.

    python benchmarks/full_size.py SCRATCH_FOLDER [HS_SIDE ...]

The real size needs 54 GB of disk, which is freed again. Each product is sharpened to a GeoTIFF, and
then once more, on a few bands, under a displaced guide of four bands. At the real size, its bundle
is also applied with and without a limit on memory.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

from processes import bytes_of, hardware, print_table, print_target, rhopnn
from simulation import Pair, spectra, write_prisma

REAL_SIDE = 1210


def write_displaced_guide(path: Path, pair: Pair, profile: dict) -> None:
    with rasterio.open(path, "w", **profile | {"count": 4}) as guide:
        for number, mix in enumerate(spectra([490, 560, 665, 842]), 1):
            band = np.tensordot(mix, pair.maps, 1).astype(np.uint16)
            for row, line in enumerate(band):
                line[:] = np.roll(line, round(2.5 * np.sin(row / 60)))
            guide.write(band * (pair.pan > 0), number)


def under_a_limit(product: Path, bundle: Path) -> None:
    free, limited = (product.with_name(name) for name in ("free.tif", "limited.tif"))
    usual = rhopnn("apply", bundle, product, "-o", free, torch=False)
    done = rhopnn("apply", bundle, product, "-o", limited, "--max-memory", "1.5G", torch=False)
    print(f"apply: {usual.seconds:.0f} s, {usual.peak_mb:.0f} MB; limited: {done.seconds:.0f} s")
    print_target("GB of memory under --max-memory 1.5G", done.peak_mb / 1e3, 1.5)
    print_target("time under that limit × without", done.seconds / usual.seconds, 1.3)
    with rasterio.Env(GDAL_CACHEMAX=64), rasterio.open(free) as a, rasterio.open(limited) as b:
        apart = max(abs(a.read(n).astype(np.int32) - b.read(n)).max() for n in a.indexes[::9])
    print_target("counts between the two, in every ninth band", apart, 1)
    free.unlink(), limited.unlink()


def measure(side: int, folder: Path) -> list[object]:
    product, bundle = folder / "PRS_L2D_STD_simulated.he5", folder / "bundle"
    output, guide = folder / "out.tif", folder / "guide.tif"
    pair = write_prisma(product, (side, side + 9), rich=True)
    valid = np.count_nonzero(pair.pan)
    done = rhopnn("sharpen", product, "-o", output, "--save-bundle", bundle)
    with rasterio.open(output) as cube:
        assert np.count_nonzero(cube.read(cube.count)) == valid
        shape, size = f"{cube.height} × {cube.width} × {cube.count}", bytes_of(output)
        write_displaced_guide(guide, pair, cube.profile)
    del pair
    output.unlink()
    guided = rhopnn("sharpen", product, "--pan", guide, "-o", output, "--bands", "1-8")
    assert guided.result["field"]
    output.unlink()
    print(*(one.result["seconds"] for one in (done, guided)), sep="\n", file=sys.stderr)
    if side == REAL_SIDE:
        print_target("minutes", done.seconds / 60, 7)
        print_target("GB of memory", done.peak_mb / 1e3, 3)
        print_target("GB of memory with a field and four guide bands", guided.peak_mb / 1e3, 4)
        under_a_limit(product, bundle)
    return [
        shape,
        f"{size / 1e9:.1f}",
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
    head = ["Output", "Size, GB", "Seconds", "Peak memory, GB", "With a field and a guide"]
    print_table(head, rows)
