"""Writes and reads small images with other libraries, never with rhopnn."""

import json
import subprocess
import sys
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine
from scipy import io, ndimage

import simulation
from rhopnn import Bundle

ROOT = Path(__file__).parents[1]
QUICK = {
    "first_band_steps": 3,
    "base_steps": 2,
    "patch_size": 48,
    "first_band_patch_size": 48,
    "batch_size": 1,
}
CORNER = (500_000, 4_000_000)
RHOPNN = [sys.executable, "-m", "rhopnn"]


def in_a_process(*arguments):
    """Runs a command as users do, so that a crash at exit shows too. Returns its JSON."""
    done = subprocess.run([*RHOPNN, *map(str, arguments), "--json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def grid(pixel, right=0.0, down=0.0):
    return Affine(pixel, 0, CORNER[0] + right, 0, -pixel, CORNER[1] - down)


def write_tif(path, cube, transform=None, wavelengths=(), mask=None, crs="EPSG:32633", **profile):
    cube = cube[None] if cube.ndim == 2 else cube
    sizes = dict(zip(("count", "height", "width"), cube.shape, strict=True))
    located = {"transform": transform, "crs": crs} if transform else {}
    with rasterio.open(path, "w", "GTiff", dtype=cube.dtype, **sizes, **located, **profile) as file:
        file.write(cube)
        for number, wavelength in enumerate(wavelengths, 1):
            file.update_tags(number, wavelength=wavelength, fwhm=10, wavelength_units="Nanometers")
        if mask is not None:
            file.write_mask(mask)
    return Path(path)


def write_tifs(pair, ratio=6, **profile):
    """The pair as hs.tif and pan.tif, on nested grids."""
    hs = write_tif("hs.tif", pair.hs, grid(5 * ratio), pair.wavelengths, **profile)
    return hs, write_tif("pan.tif", pair.pan, grid(5))


def write_mat(path, pair):
    images = {"I_MS_LR": np.dstack(pair.hs), "I_PAN": pair.pan, "I_GT": np.dstack(pair.truth)}
    io.savemat(path, images | {"wavelengths": pair.wavelengths[None]})
    return Path(path)


def write_item(path, assets):
    """A STAC item with these assets."""
    properties = {"datetime": "2024-06-01T10:30:00Z"}
    item = {"type": "Feature", "stac_version": "1.1.0", "id": Path(path).stem, "geometry": None}
    Path(path).write_text(
        json.dumps(item | {"properties": properties, "links": [], "assets": assets})
    )
    return Path(path)


def read(path, masked=False):
    with rasterio.open(path) as file:
        return file.read(masked=masked)


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asanyarray(a).astype(float) - b) ** 2)))


def reprojection_error(band, low, ratio=6):
    """The mean error of a toolbox-phase band, reduced by scipy."""
    sigma = ratio / np.pi * np.sqrt(-2 * np.log(0.3))
    blurred = ndimage.gaussian_filter(band.astype(float), sigma, mode="nearest")
    return abs(blurred[ratio // 2 :: ratio, ratio // 2 :: ratio] - low).mean()


def files_here():
    return sorted(path.name for path in Path().iterdir())


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def without_weights(path):
    """The bundle with every weight zeroed: what a run gives if it ignores the network."""
    bundle = Bundle.load(path)
    zeros = [{name: value * 0 for name, value in bundle.weights(0).items()}] * 999
    return replace(bundle, weights=zeros.__getitem__, component_weights=zeros.__getitem__)


def drawn_scene(seed, ratio=6):
    """HS, PAN and truth on ground like the shipped weights', where the network plainly helps."""
    from rhopnn_train.pretraining.ground import draw_ground

    pan, *truth = 3000 + 200 * draw_ground(np.random.default_rng(seed), 120)
    centres = (ratio - 1) / 2 + ratio * np.arange(120 // ratio)
    hs = np.stack([simulation.observe(band, centres, centres, 0.494 * ratio) for band in truth])
    return hs, pan, np.array(truth)


def strips(pair, heights, ratio=6):
    """A pair's lines as a sensor would give them, in strips of these heights in turn."""
    top = 0
    for height in cycle(heights):
        if top >= pair.hs.shape[1]:
            return
        yield pair.hs[:, top : top + height], pair.pan[top * ratio : (top + height) * ratio]
        top += height
