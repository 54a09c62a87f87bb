"""Sharpens a simulated PRISMA L2D product of real size, and compares it with a smaller scene.

    python benchmarks/full_size.py plains1200.mat SCRATCH_DIR

Needs 28 GB of disk, which it frees again.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

import rhopnn as api
from processes import hardware, print_table, rhopnn
from simulation import write_prisma

HS_SHAPE = (1210, 1219)


def measure(name: str, scene: Path, output: Path, valid_pixels: int) -> list[object]:
    done = rhopnn("sharpen", scene, "-o", output)
    work = valid_pixels * len(done.result["bands"]) / 1e9
    times = f"{done.seconds:.0f}", f"{done.seconds / work:.0f}", f"{done.cpu_seconds / work:.0f}"
    print(name, done.result["seconds"], file=sys.stderr)
    return [name, *times, f"{done.peak_mb:.0f}", f"{done.result['e_max']:.2f}"]


if __name__ == "__main__":
    reference = Path(sys.argv[1])
    with TemporaryDirectory(dir=sys.argv[2]) as folder:
        product, output = Path(folder, "PRS_L2D_STD_simulated.he5"), Path(folder, "prisma.tif")
        valid = np.count_nonzero(write_prisma(product, HS_SHAPE).pan)
        pan = api.info(reference)["pan"]
        rows = [
            measure(
                reference.stem, reference, Path(folder, "small.tif"), pan["height"] * pan["width"]
            ),
            measure("simulated PRISMA", product, output, valid),
        ]
        with rasterio.open(output) as cube:
            assert np.count_nonzero(cube.read(cube.count)) == valid
            size = (
                f"{cube.height} x {cube.width} x {cube.count}, {output.stat().st_size / 1e9:.1f} GB"
            )
    print(f"{hardware()}. The product's output is {size}, with {valid} valid pixels a band.\n")
    head = ["Scene", "Seconds", "ns per valid pixel and band", "CPU ns", "Peak MB", "Worst e_b"]
    print_table(head, rows)
