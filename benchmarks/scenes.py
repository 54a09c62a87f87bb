"""Builds the benchmark scenes that need nothing but this repository and the tensorly package.

    python benchmarks/scenes.py FOLDER

Each is a toolbox .mat scene with its truth, at a ratio of 6 and an MTF gain of 0.3.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import io, ndimage

import simulation

RATIO, PHASE = 6, 3
SENTINEL_2_NM = (458, 523), (543, 578), (650, 680), (785, 900)  # its four bands at 10 m


def sigma_of(gain: float) -> float:
    return RATIO / np.pi * np.sqrt(-2 * np.log(gain))


def observed(truth: np.ndarray, gain: float = 0.3) -> np.ndarray:
    """What a Gaussian HS sensor sees of a (rows, columns, bands) cube."""
    blurred = ndimage.gaussian_filter(
        truth.astype("f4"), sigma_of(gain), mode="nearest", axes=(0, 1)
    )
    return blurred[PHASE::RATIO, PHASE::RATIO]


def counts(image: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(image), 1, 65535).astype(np.uint16)


def degraded(truth: np.ndarray, nm: np.ndarray) -> dict[str, np.ndarray]:
    """Wald's protocol, with the mean of the visible bands as the PAN."""
    images = {"I_GT": truth, "I_MS_LR": observed(truth), "I_PAN": truth[..., nm <= 700].mean(-1)}
    return {name: counts(image) for name, image in images.items()} | {"wavelengths": nm[None]}


def with_noise(scene: dict, hs_share: float = 0.03, pan_share: float = 0.01) -> dict:
    """White noise, as a share of each band's mean."""
    random, noisy = np.random.default_rng(1), dict(scene)
    for name, share in (("I_MS_LR", hs_share), ("I_PAN", pan_share)):
        image = scene[name]
        noisy[name] = counts(random.normal(image, share * image.mean((0, 1))))
    return noisy


def with_guide(scene: dict) -> dict:
    nm, truth = scene["wavelengths"][0], scene["I_GT"]
    bands = [truth[..., (low <= nm) & (nm <= high)].mean(-1) for low, high in SENTINEL_2_NM]
    return scene | {"I_PAN": counts(np.dstack(bands))}


def displaced(
    scene: dict, down: np.ndarray | float, right: np.ndarray | float, from_nm: float = 0
) -> dict:
    """The bands from a wavelength on see the ground this many PAN pixels away."""
    truth, low = scene["I_GT"], scene["I_MS_LR"].copy()
    rows, columns = PHASE + RATIO * np.indices(low.shape[:2])
    for band in np.flatnonzero(scene["wavelengths"][0] >= from_nm):
        blurred = ndimage.gaussian_filter(
            truth[..., band].astype("f4"), sigma_of(0.3), mode="nearest"
        )
        seen = ndimage.map_coordinates(
            blurred, [rows + down, columns + right], order=1, mode="nearest"
        )
        low[..., band] = counts(seen)
    return scene | {"I_MS_LR": low}


def with_jitter(scene: dict) -> dict:
    """A random smooth displacement of 2 PAN pixels RMS."""
    white = np.random.default_rng(2).standard_normal((2, *scene["I_MS_LR"].shape[:2]))
    field = ndimage.gaussian_filter(white, (0, 5, 5))
    return displaced(scene, *field * 2 / np.sqrt(2 * np.mean(field**2)))


def poorly_guided(scene: dict, fault: str, gain: float) -> dict:
    """Every eighth band, under a PAN that fits badly. The cube is displaced by half an HS pixel in
    a way that changes from pixel to pixel ("parallax"), or the PAN is "half" or "all" other ground.
    """
    seen = truth = scene["I_GT"][..., ::8].astype("f4")
    if fault == "parallax":
        white = np.random.default_rng(4).standard_normal((2, *truth.shape[:2]))
        moves = ndimage.gaussian_filter(white, (0, RATIO, RATIO))
        places = np.indices(truth.shape[:2]) + moves * (RATIO / 2 / moves.std())
        bands = np.moveaxis(truth, -1, 0)
        seen = np.dstack([ndimage.map_coordinates(b, places, mode="nearest") for b in bands])
    pan, other = scene["I_PAN"].astype("f4"), {"parallax": 0, "half": 0.5, "all": 1}[fault]
    return {
        "I_GT": truth,
        "I_MS_LR": counts(observed(seen, gain)),
        "I_PAN": counts((1 - other) * pan + other * np.rot90(pan, 2)),
        "wavelengths": scene["wavelengths"][:, ::8],
    }


def with_bands_apart(scene: dict) -> dict:
    """The last band of the guide lies 0.6 of its pixels from the others."""
    guide = scene["I_PAN"].astype("f4")
    guide[..., -1] = ndimage.shift(guide[..., -1], (0.6, 0), mode="nearest")
    return scene | {"I_PAN": guide}


def as_photo(scene: dict) -> dict:
    """The guide is an 8-bit colour picture with a gamma of 2.2."""
    light = with_guide(scene)["I_PAN"][..., 2::-1]
    return scene | {"I_PAN": np.rint(255 * (light / light.max()) ** (1 / 2.2)).astype(np.uint8)}


def as_sentinel_stack(scene: dict) -> dict:
    """Sentinel-2's ten bands with 0.5% noise, the six coarser ones upsampled to the fine grid."""
    truth, nm = scene["I_GT"].astype("f4"), scene["wavelengths"][0]
    centres = 490, 560, 665, 842, 705, 740, 783, 865, 1610, 2190
    reaches = 33, 18, 16, 55, 9, 9, 11, 11, 45, 90
    bands = [truth[..., abs(nm - c) < r].mean(-1) for c, r in zip(centres, reaches, strict=True)]
    for index in range(4, 10):
        blurred = ndimage.gaussian_filter(bands[index], 0.85)
        coarse = blurred.reshape(len(blurred) // 2, 2, -1, 2).mean((1, 3))
        bands[index] = ndimage.zoom(coarse, 2, mode="nearest", grid_mode=True)
    guide = np.dstack(bands)
    return scene | {"I_PAN": guide * np.random.default_rng(0).normal(1, 0.005, guide.shape)}


def on_a_map(scene: dict, order: int) -> dict:
    cube = simulation.on_a_map(np.moveaxis(scene["I_GT"], -1, 0), RATIO, PHASE, order, degrees=12)
    return scene | {"I_MS_LR": counts(np.dstack(cube))}


def pines() -> dict:
    from tensorly.datasets import load_indian_pines

    source = load_indian_pines()
    # Four times the counts, so that rounding the blurred cube loses little.
    return degraded(4.0 * source.tensor[:144, :144], np.array(source.ticks[1], float))


def fields(side: int, bands: int = 159) -> dict:
    """Simulated fields of four materials."""
    pair = simulation.pair((side // RATIO,) * 2, np.linspace(420, 2450, bands), offset=(PHASE,) * 2)
    images = {
        "I_MS_LR": np.dstack(pair.hs),
        "I_PAN": pair.pan,
        "I_GT": counts(np.dstack(pair.truth)),
    }
    return images | {"wavelengths": pair.wavelengths[None]}


if __name__ == "__main__":
    folder, farmland = Path(sys.argv[1]), pines()
    folder.mkdir(parents=True, exist_ok=True)
    io.savemat(folder / "pines.mat", farmland)
    io.savemat(folder / "pines_noisy.mat", with_noise(farmland))
    io.savemat(folder / "pines_guided.mat", with_guide(farmland))
    for kind, order in (("nearest", 0), ("bilinear", 1), ("cubic", 3)):
        io.savemat(folder / f"pines_{kind}.mat", on_a_map(farmland, order))
    io.savemat(folder / "fields1200.mat", fields(1200))
