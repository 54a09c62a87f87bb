"""Measures what ERGAS is blind to: noise, indexes, and how far the expected error can be trusted.

    python benchmarks/spectra.py SCENES_FOLDER [DATA_FOLDER]

The scenes are those of quality.py, and the data those of real_pairs.py. Nothing is tuned.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import io, ndimage

import rhopnn
import scenes
from processes import print_table, print_target
from real_pairs import bands_of

NAMES = (
    "pines", "airport", "plains300", "pines_noisy", "airport_noisy", "airport_cubic",
    "airport_nearest", "pines_guided", "airport_r3", "pavia_guided", "paris_guided", "hysu_guided",
    "neon_r2", "neon_r4", "landsat1",
)  # fmt: skip
BASELINE = {"method": "glp-fs", "register": "off", "mtf_gain": 0.3}
INNER = np.s_[..., 10:-11, 10:-11]


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def indexes(cube: np.ndarray, nm: np.ndarray) -> list[np.ndarray]:
    """NDVI, and the depth of oxygen's narrow absorption at 760 nm below the bands beside it."""
    red, left, middle, right, infrared = (
        cube[abs(nm - wanted).argmin()].clip(1) for wanted in (665, 745, 760, 778, 850)
    )
    return [(infrared - red) / (infrared + red), 1 - 2 * middle / (left + right)]


def row(path: Path, folder: Path) -> list[str]:
    stored, file = io.loadmat(path), folder / f"{path.stem}.tif"
    truth = np.moveaxis(stored["I_GT"], -1, 0).astype(float)
    ours = np.asarray(rhopnn.sharpen(path, no_tune=True, dtype="float32", uncertainty=file))
    ratio = truth.shape[1] // len(stored["I_MS_LR"])
    expected = bands_of(file).data.repeat(ratio, 1).repeat(ratio, 2)[INNER]
    errors = (ours - truth)[INNER]
    rank = expected / expected.mean((1, 2), keepdims=True)
    scaled, (low, high) = errors / errors.std((1, 2), keepdims=True), np.quantile(rank, (0.2, 0.8))
    cells = [
        f"{np.mean(abs(errors) < 2 * expected):.0%}",
        f"{rms(scaled[rank > high]) / rms(scaled[rank < low]):.1f}",
    ]
    nm = stored.get("wavelengths", np.zeros(1)).ravel()
    if np.count_nonzero((nm > 740) & (nm < 785)) < 4:
        return [path.stem, *cells, "", ""]
    baseline = np.asarray(rhopnn.sharpen(path, dtype="float32", **BASELINE))
    for true, *made in zip(*(indexes(x[INNER], nm) for x in (truth, ours, baseline)), strict=True):
        cells.append(" / ".join(f"{rms(x - true):.3f}" for x in made))
    return [path.stem, *cells]


def dark_water(seed: int = 1) -> dict:
    """Beyond the visible bands, the sensor's noise is far above the waves."""
    random, nm = np.random.default_rng(seed), np.linspace(420, 2400, 48)
    waves = ndimage.gaussian_filter(random.normal(size=(180, 180)), 2.5)[..., None]
    scene = scenes.degraded((250 + 3000 / (1 + ((nm - 420) / 150) ** 2)) * (1 + 0.25 * waves), nm)
    for key, size in (("I_MS_LR", 25), ("I_PAN", 50)):
        scene[key] = scenes.counts(scene[key] + random.normal(0, size, scene[key].shape))
    return scene


def under_noise(scene: dict) -> dict:
    pan = scene["I_PAN"]
    noise = np.random.default_rng(1).normal(pan.mean(), pan.std(), pan.shape)
    return scene | {"I_PAN": scenes.counts(noise)}


def over_interpolation(scene: dict, folder: Path) -> float:
    io.savemat(path := folder / "scene.mat", {k: x for k, x in scene.items() if k[0] != "_"})
    cubes = rhopnn.sharpen(path, no_tune=True), rhopnn.sharpen(path, **BASELINE | {"method": "exp"})
    ours, plain = (rhopnn.evaluate(cube, path).ergas for cube in cubes)
    return ours / plain


def noise_on_grass(folder: Path) -> float:
    """HySU's noise from band to band beyond 760 nm, in the output over that in the input."""
    cube, photo = folder / "Full.tif", folder / "DLR_HySU_3K.tiff"
    sharp = rhopnn.sharpen(cube, photo, no_tune=True)
    after, before = (
        np.diff(x[95:].astype(float), 2, axis=0).std((1, 2)).mean()
        for x in (sharp[:, 300:400, 340:460], bands_of(cube)[:, 55:75, 75:100])
    )
    return after / before


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paths = [path for name in NAMES if (path := Path(sys.argv[1], f"{name}.mat")).exists()]
    with TemporaryDirectory() as scratch:
        head = ["Scene", "Within two deviations", "Worst fifth × best", "NDVI", "Absorption depth"]
        print_table(head, [row(path, Path(scratch)) for path in paths])
        hard = {"dark water": dark_water(), "a guide of noise": under_noise(io.loadmat(paths[0]))}
        for name, scene in hard.items():
            print_target(f"{name} × interpolation", over_interpolation(scene, Path(scratch)), 1.05)
    if sys.argv[2:]:
        print_target("HySU's noise × the input's", noise_on_grass(Path(sys.argv[2], "hysu")), 1.2)
