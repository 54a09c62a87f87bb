"""Prints how well indexes and a classification hold up on the sharpened cube of Indian Pines.

    python benchmarks/uses.py

The cube is degraded by 6 and resampled onto a map. The classes are those published with it by
Baumgardner, Biehl and Landgrebe (Purdue University, doi:10.4231/R7RX991C, CC BY 3.0).
"""

import os
import warnings
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from scipy import io, ndimage
from tensorly.datasets import load_indian_pines

import rhopnn
import scenes
import speed
from processes import print_table

INNER = np.s_[10:-11, 10:-11]


def indexes(cube: np.ndarray, nm: np.ndarray) -> list[np.ndarray]:
    """NDVI, the red edge's position in nm (Guyot and Baret 1988), and the depth of the absorption
    by cellulose near 2100 nm, as a share of its shoulders."""

    def at(wavelength: float) -> np.ndarray:
        return cube[abs(nm - wavelength).argmin()].astype(float)

    rise = np.maximum(at(750) - at(700), 0.1 * at(700))
    edge = 700 + 50 * ((at(670) + at(780)) / 2 - at(700)) / rise
    return [
        (at(830) - at(660)) / (at(830) + at(660)),
        edge,
        1 - 2 * at(2100) / (at(2030) + at(2210)),
    ]


def split_by_field(classes: np.ndarray) -> list[np.ndarray]:
    """Each class's fields go to two halves in turn. A class of one field cannot be tested."""
    halves = np.zeros((2, *classes.shape), int)
    for number in range(1, classes.max() + 1):
        fields, count = ndimage.label(classes == number, np.ones((3, 3)))
        largest_first = np.argsort(-np.bincount(fields.ravel())[1:]) + 1
        for rank, field in enumerate(largest_first if count > 1 else ()):
            halves[rank % 2][fields == field] = number
    return list(halves)


def accuracy(cube: np.ndarray, halves: list[np.ndarray]) -> float:
    """Of a linear discriminant, which learns on each half and is tested on the other."""
    spectra, right = np.moveaxis(cube / cube.mean((1, 2), keepdims=True), 0, -1), []
    for learned, tested in (halves, halves[::-1]):
        numbers = np.unique(learned)[1:]
        means = np.array([spectra[learned == n].mean(axis=0) for n in numbers])
        within = np.cov(
            (spectra[learned > 0] - means[np.searchsorted(numbers, learned[learned > 0])]).T
        )
        axes = np.linalg.solve(within + 0.01 * np.diag(np.diag(within)), means.T)
        scores = spectra[tested > 0] @ axes - np.diag(means @ axes) / 2
        right += list(numbers[scores.argmax(axis=1)] == tested[tested > 0])
    return float(np.mean(right))


def by_gdal(scene: dict) -> np.ndarray:
    """GDAL takes one sharp band, so a guide's three visible ones are averaged."""
    pan = np.atleast_3d(scene["I_PAN"])[..., :3].mean(axis=-1, keepdims=True)
    speed.write_tif("hs.tif", scene["I_MS_LR"], 6, 0.5)
    speed.write_tif("pan.tif", scenes.counts(pan), 1)
    speed.write_brovey(scene["wavelengths"][0])
    with rasterio.open("brovey.vrt") as file:
        return file.read()


def main() -> None:
    under_a_pan = scenes.on_a_map(scenes.pines(), order=1)
    truth, nm = np.moveaxis(under_a_pan["I_GT"], -1, 0), under_a_pan["wavelengths"][0]
    halves = split_by_field(np.asarray(load_indian_pines().ticks[0])[:144, :144])
    cubes = {}
    for guide, scene in (("PAN", under_a_pan), ("4 bands", scenes.with_guide(under_a_pan))):
        io.savemat("scene.mat", scene)
        stated = {"register": "off", "mtf_gain": 0.3}
        cubes["none", "interpolation"] = rhopnn.sharpen("scene.mat", method="exp", **stated)
        cubes[guide, "GDAL"] = by_gdal(scene)
        cubes[guide, "baseline"] = rhopnn.sharpen("scene.mat", method="glp-fs", **stated)
        cubes[guide, "default"] = rhopnn.sharpen("scene.mat")
    true, rows = [index[INNER] for index in indexes(truth, nm)], []
    green = true[0] > 0.3  # bare soil has no red edge
    for names, cube in (cubes | {("", "the true cube"): truth}).items():
        ndvi, edge, depth = (
            abs(a[INNER] - b) for a, b in zip(indexes(cube, nm), true, strict=True)
        )
        figures = f"{ndvi.mean():.4f}", f"{edge[green].mean():.2f}", f"{depth.mean():.4f}"
        rows.append([*names, *figures, f"{accuracy(cube, halves):.1%}"])
    print_table(
        ["Guide", "Method", "NDVI", "Red edge, nm", "Absorption depth", "Classified rightly"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    with TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
