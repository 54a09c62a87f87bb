"""Repeats two experiments whose results others have published. docs/quality.md has the sources.

python benchmarks/published.py DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import io, ndimage

import rhopnn
from processes import print_table, print_target

LANDSAT_EDGES = [450, 520, 630, 760, 1550, 2080], [520, 600, 690, 900, 1770, 2350]  # nm


def sharpen(cube: np.ndarray, guide: np.ndarray, **options: object) -> np.ndarray:
    """Both experiments keep the second of each few samples."""
    pair = (image.astype(np.float32) for image in (cube, guide))
    return np.asarray(rhopnn.sharpen(*pair, config={"phase": 1}, **options), float)


def scores(sharp: np.ndarray, truth: np.ndarray, ratio: int) -> tuple[float, float]:
    """ERGAS and SAM, over the whole image."""
    sharp, truth = (cube.reshape(len(cube), -1) for cube in (sharp, truth))
    relative = np.square(sharp - truth).mean(axis=1) / np.square(truth.mean(axis=1))
    sharp, truth = (cube / np.linalg.norm(cube, axis=0) for cube in (sharp, truth))
    angles = np.arccos(np.einsum("bp,bp->p", sharp, truth).clip(max=1))
    return 100 / ratio * relative.mean() ** 0.5, np.rad2deg(angles.mean())


def paris(folder: Path, align_to: str) -> tuple[float, float]:
    stored = io.loadmat(folder / "eo1_paris/paris_data_hs_ms.mat")
    truth, guide = (np.moveaxis(stored[name], -1, 0) for name in ("HSim", "MSim"))
    for band in (*truth, *guide):
        band /= np.quantile(band, 0.999, method="hazen")
    blurred = truth
    for axis in (1, 2):
        blurred = ndimage.correlate1d(blurred, np.array([1, 4, 6, 4, 1]) / 16, axis, mode="wrap")
    noise = np.sqrt(np.square(blurred).mean()) * 10 ** (-30 / 20)  # 30 dB
    cube = np.random.default_rng(0).normal(blurred, noise)[:, 1::3, 1::3]
    leading = np.linalg.eigh(np.tensordot(cube, cube, ((1, 2), (1, 2))))[1][:, -10:]
    both = sharpen(cube, guide, align_to=align_to), truth
    return scores(
        *(np.einsum("ak,bk,byx->ayx", leading, leading, x, optimize=True) for x in both), 3
    )


def pines(folder: Path) -> tuple[float, float]:
    stored = np.load(folder / "indian_pines/Indian_pines_corrected.npy")
    truth, nm = np.moveaxis(stored, -1, 0)[:, 1:, 1:].astype(float), np.linspace(400, 2500, 200)
    low, high = np.array(LANDSAT_EDGES)[..., None]
    inside = (low <= nm) & (nm <= high)
    guide = np.tensordot(inside / inside.sum(axis=1, keepdims=True), truth, 1)
    cube = ndimage.gaussian_filter(truth, 1, mode="wrap", axes=(1, 2))[:, 1::4, 1::4]
    return scores(sharpen(cube, guide), truth, 4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    data = Path(sys.argv[1])
    found = {f"Paris, --align-to {which}": paris(data, which) for which in ("cube", "guide")}
    found["Indian Pines"] = pines(data)
    rows = [[name, *(f"{x:.2f}" for x in both)] for name, both in found.items()]
    print_table(["Experiment", "ERGAS", "SAM"], rows)
    print_target("ERGAS on Paris", found["Paris, --align-to cube"][0], 2.6)
