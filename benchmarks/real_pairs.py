"""Measures harm on real pairs, which have no truth. Tests use it too.

    python benchmarks/real_pairs.py DATA_FOLDER [--no-tune]

CONTRIBUTING.md lists the data. A pair is harmed if any of these holds:
- a band's e_b is above 0.65, or above 1 in a band of which over 5% is zero. Up to a quarter of the
  bands may instead be flagged as noisy, and have up to 1.05;
- the output's waviness is above 1.25. That is its detail at the cube's Nyquist frequency over its
  coarser detail, divided by the same for the guide. A true cube has about 1;
- a band's mean has moved by over a quarter of its standard deviation.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import rasterio
from scipy import signal

import rhopnn
from processes import print_table, print_target


class Harm(NamedTuple):
    result: rhopnn.Result
    bands_over: int
    waviness: float
    bias: float

    @property
    def found(self) -> bool:
        return self.bands_over > 0 or self.waviness > 1.25 or self.bias > 0.25


def pairs(folder: Path) -> dict[str, tuple[Path, Path]]:
    names = sorted(path.name.removesuffix("_cube.tif") for path in folder.glob("neon/*_cube.tif"))
    found = {n: (folder / f"neon/{n}_cube.tif", folder / f"neon/{n}_photo.tif") for n in names}
    trees = folder / "spain_trees"
    return found | {"spain_trees": (trees / "cube.npy", trees / "photo.npy")}


def bands_of(path: Path) -> np.ma.MaskedArray:
    if path.suffix == ".npy":
        image = np.load(path)
        return np.ma.MaskedArray(np.moveaxis(image, np.argmin(image.shape), 0), dtype=float)
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(float)


def nyquist_share(images: np.ndarray, ratio: float) -> float:
    """The median over the images, of the amplitude near that frequency over a coarser one."""
    images = np.ma.asarray(images)
    taper = np.outer(*(signal.windows.cosine(size) for size in images.shape[1:]))
    detail = np.ma.filled(images - images.mean((1, 2), keepdims=True), 0) * taper
    frequencies = np.meshgrid(*map(np.fft.fftfreq, images.shape[1:]), indexing="ij")
    cycles, power = ratio * np.hypot(*frequencies), np.abs(np.fft.fft2(detail)) ** 2
    near = power[:, abs(cycles - 0.5) < 0.15].sum(axis=1)
    coarser = power[:, abs(cycles - 0.165) < 0.085].sum(axis=1)
    return float(np.median(near[coarser > 0] / coarser[coarser > 0]) ** 0.5)


def measure(cube: Path, guide: Path, **options: object) -> Harm:
    with TemporaryDirectory() as folder:
        output = Path(folder, "sharp.tif")
        result = rhopnn.sharpen(cube, guide, output=output, dtype="float32", **options)
        sharp = bands_of(output)
    low = bands_of(cube)[[band.band - 1 for band in result.bands]]
    bounds = np.where(np.ma.filled((low == 0).mean((1, 2)), 1) > 0.05, 1, 0.65)
    noisy = np.array([band.flag == "noisy" for band in result.bands])
    bounds = np.where(noisy & (noisy.mean() <= 0.25), 1.05, bounds)
    moved = abs(sharp.mean((1, 2)) - low.mean((1, 2))) / low.std((1, 2))
    shares = (
        nyquist_share(x, result.ratio) for x in (sharp[:: len(low) // 30 + 1], bands_of(guide))
    )
    over = sum((band.e or 0) > bound for band, bound in zip(result.bands, bounds, strict=True))
    return Harm(result, over, np.divide(*shares), float(moved.max()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    untuned = "--no-tune" in sys.argv
    found = {n: measure(*pair, no_tune=untuned) for n, pair in pairs(Path(sys.argv[1])).items()}
    print_table(
        ["Pair", "Guide fit", "MTF gain", "Worst e_b", "Waviness", "Moved mean"],
        [
            [name, *(f"{x:.2f}" for x in (made.guide_fit, made.mtf_gain, made.e_max, *figures))]
            for name, (made, _, *figures) in found.items()
        ],
    )
    print_target("pairs that are harmed", sum(harm.found for harm in found.values()), 0)
