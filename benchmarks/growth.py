"""Checks that a run does not grow too fast with the number of guide tiles, or of bands.

    python benchmarks/growth.py

Each figure is the median ratio of five pairs of whole processes, run in turn on an idle machine.
"""

import os
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

import simulation
from processes import print_target, rhopnn


def write(name: str, cube: np.ndarray, pixel: int, top: int = 0, left: int = 0) -> str:
    sizes = dict(zip(("count", "height", "width"), cube.shape, strict=True))
    transform = rasterio.Affine(pixel, 0, 500_000 + left, 0, -pixel, 4_000_000 - top)
    with rasterio.open(
        name, "w", dtype=cube.dtype, crs=32633, transform=transform, **sizes
    ) as file:
        file.write(cube)
    return name


def inputs(side: int, bands: int, rows: int = 1, columns: int = 1) -> list[str]:
    pair, stem = simulation.pair((side, side), np.linspace(400, 2400, bands)), f"{bands}-{rows}"
    arguments, height, width = (
        [write(f"{stem}.tif", pair.hs, 6)],
        6 * side // rows,
        6 * side // columns,
    )
    for row, column in np.ndindex(rows, columns):
        top, left = row * height, column * width
        tile = pair.pan[None, top : top + height, left : left + width]
        arguments += ["--pan", write(f"{stem}-{row}-{column}.tif", tile, 1, top, left)]
    return arguments


def ratio(large: list[str], small: list[str]) -> float:
    def seconds(arguments: list[str]) -> float:
        return rhopnn("sharpen", *arguments, "-o", "out.tif", "--no-tune", "--overwrite").seconds

    return float(np.median([seconds(large) / seconds(small) for _ in range(5)]))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        os.chdir(scratch)
        print_target("200 tiles × 20", ratio(inputs(100, 8, 10, 20), inputs(100, 8, 4, 5)), 3)
        print_target("2,000 bands × 200", ratio(inputs(20, 2000), inputs(20, 200)), 8)
