"""Simulated scenes of any size, for benchmarks and tests. Shares no code with the product."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from rasterio import warp
from scipy import ndimage

MATERIALS = 4


def abundances(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """Fields with sharp edges at several scales and a fine grain, one map a material."""
    random = np.random.default_rng(seed)
    maps = np.empty((MATERIALS, *shape), np.float32)
    for image in maps:
        image[:] = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), 0.8) * 0.15
        for cell, weight in ((5, 0.15), (13, 0.25), (37, 0.35)):
            rows, columns = ((np.arange(n) + random.integers(cell)) // cell for n in shape)
            coarse = random.random((rows[-1] + 1, columns[-1] + 1), np.float32)
            image += weight * coarse[rows][:, columns]
    return maps + 0.2


def spectra(wavelengths: np.ndarray) -> np.ndarray:
    """Counts for soil, vegetation, a bright roof and shade: (bands, materials)."""
    nm = np.asarray(wavelengths, float)
    edge = 1 / (1 + np.exp((715 - nm) / 15))
    soil = 1500 + 1500 * np.tanh((nm - 400) / 900)
    vegetation = 300 + 3500 * edge * np.exp(-(((nm - 900) / 900) ** 2))
    return np.stack([soil, vegetation, 4000 - 0.5 * nm, 600 + 0 * nm], axis=1).astype(np.float32)


def observe(image: np.ndarray, rows: np.ndarray, columns: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian sensor whose pixels have their centres at these positions of the image."""
    blurred = ndimage.gaussian_filter(image, sigma, mode="nearest")
    return ndimage.map_coordinates(
        blurred, np.meshgrid(rows, columns, indexing="ij"), mode="nearest"
    )


def on_a_map(
    cube: np.ndarray, ratio: int, offset: float, order: int, degrees: float, bend: float = 0.0
) -> np.ndarray:
    """What a sensor delivers of a (bands, rows, columns) truth, if its swath lies at an angle and
    is resampled by a spline of this order. `bend` makes the swath wave by that many of its
    pixels."""
    cells = np.indices([size // ratio for size in cube.shape[1:]])
    turn, lift = (
        np.exp(1j * np.radians(degrees)),
        4.37 + 4.21j + (1 + 1j) * np.hypot(*cells.shape[1:]),
    )

    def waves(rows: np.ndarray) -> np.ndarray:
        return 1j * bend * np.sin(rows / 25)

    swath = np.indices((int(2 * lift.real),) * 2)
    ground = (swath[0] + 1j * swath[1] + waves(swath[0]) - lift) * turn
    places = (cells[0] + 1j * cells[1]) / turn + lift
    places -= waves(places.real)
    looks = offset + ratio * np.array([ground.real, ground.imag])
    blurred = ndimage.gaussian_filter(cube.astype("f4"), 0.494 * ratio, mode="nearest", axes=(1, 2))
    seen = (ndimage.map_coordinates(band, looks, order=2, mode="nearest") for band in blurred)
    return np.stack(
        [ndimage.map_coordinates(b, [places.real, places.imag], order=order) for b in seen]
    )


@dataclass
class Pair:
    hs: np.ndarray
    pan: np.ndarray
    wavelengths: np.ndarray
    maps: np.ndarray

    @property
    def truth(self) -> np.ndarray:
        return np.tensordot(spectra(self.wavelengths), self.maps, 1)


def pair(
    hs_shape: tuple[int, int] = (14, 18),
    bands: int | np.ndarray = 3,
    ratio: float = 6,
    *,
    pan_shape: tuple[int, int] | None = None,
    offset: tuple[float, float] | None = None,
    gain: float = 0.3,
    seed: int = 0,
) -> Pair:
    """HS pixel i lies at the PAN position `offset + ratio * i`; by default the grids nest."""
    wavelengths = np.linspace(480, 880, bands).round() if isinstance(bands, int) else bands
    maps = abundances(pan_shape or (round(hs_shape[0] * ratio), round(hs_shape[1] * ratio)), seed)
    starts = offset or [(ratio - 1) / 2] * 2
    centres = [start + ratio * np.arange(n) for start, n in zip(starts, hs_shape, strict=True)]
    sigma = ratio / np.pi * np.sqrt(-2 * np.log(gain))
    low = np.stack([observe(image, *centres, sigma) for image in maps])
    hs = np.stack(
        [np.tensordot(mix, low, 1).round().astype(np.uint16) for mix in spectra(wavelengths)]
    )
    pan = np.tensordot(spectra([480, 680]).mean(axis=0), maps, 1)
    return Pair(hs, pan.round().astype(np.uint16), wavelengths, maps)


def swath(shape: tuple[int, int], share: float = 2 / 3) -> np.ndarray:
    """A slanted square that touches all four edges and fills this share of the frame."""
    y, x = (
        (index + 0.5) / size
        for index, size in zip(np.ogrid[: shape[0], : shape[1]], shape, strict=True)
    )
    near = (1 - np.sqrt(2 * share - 1)) / 2
    corners = ((x, y), (y, 1 - x), (1 - x, 1 - y), (1 - y, x))
    return np.all([u / near + v / (1 - near) >= 1 for u, v in corners], axis=0)


def prisma_attributes() -> dict[str, object]:
    """Band lists like PRISMA's: long to short, overlapping near 960 nm, with absent planes."""
    attributes: dict[str, object] = {"Epsg_Code": 32633}
    for name, centres, top in (
        ("Vnir", np.r_[0, 0, 0, np.linspace(975, 405, 63)], 0.7),
        ("Swir", np.r_[np.linspace(2495, 945, 171), 0, 0], 1.0),
    ):
        attributes |= {
            f"List_Cw_{name}": centres,
            f"List_Fwhm_{name}": 11.0 * (centres > 0),
            f"List_Cw_{name}_Flags": (centres > 0).astype(np.uint8),
            f"L2Scale{name}Min": 0.0,
            f"L2Scale{name}Max": top,
            f"ScaleFactor_{name}": 100.0,
            f"Offset_{name}": 0.0,
        }
    return attributes


def write_prisma(
    path: Path,
    hs_shape: tuple[int, int],
    level: str = "L2D",
    attributes: dict[str, object] | None = None,
    corner: tuple[float, float] = (400_000.0, 5_000_000.0),
    share: float = 2 / 3,
    rich: bool = False,
) -> Pair:
    """Returns the pair that the product holds, with its bands by rising wavelength.

    A `rich` cube has noise, and more kinds of spectra than `--components auto` ever takes.
    """
    attributes = attributes or prisma_attributes()
    listed = {name: np.array(attributes[f"List_Cw_{name}"], float) for name in ("Vnir", "Swir")}
    wavelengths = np.sort(np.concatenate([centres[centres > 0] for centres in listed.values()]))
    scene = pair(hs_shape, wavelengths)
    if rich:
        _enrich(scene.hs)
    inside = swath(hs_shape, share)
    scene.hs *= inside
    scene.pan *= inside.repeat(6, axis=0).repeat(6, axis=1)
    errors = "PIXEL_SAT_ERR_MATRIX" if level == "L1" else "PIXEL_L2_ERR_MATRIX"
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        fields = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields")
        for name, centres in listed.items():
            cube = scene.hs[np.searchsorted(wavelengths, centres)]
            cube[centres == 0] = 0
            fields[f"{name.upper()}_Cube"] = cube.transpose(1, 0, 2)
            fields[f"{name.upper()}_{errors}"] = np.zeros_like(cube.transpose(1, 0, 2), np.uint8)
        group = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_PCO")
        group["Data Fields/Cube"] = scene.pan
        group[f"Data Fields/{errors}"] = np.zeros(scene.pan.shape, np.uint8)
        located = _geolocation(scene.pan.shape, corner, int(attributes["Epsg_Code"]))
        for name, degrees in zip(("Longitude", "Latitude"), located, strict=True):
            group[f"Geolocation Fields/{name}"] = degrees
    return scene


def _enrich(cube: np.ndarray, kinds: int = 10) -> None:
    random = np.random.default_rng(1)
    maps = ndimage.gaussian_filter(
        random.standard_normal((kinds, *cube.shape[1:]), "f4"), (0, 1, 1)
    )
    for position, band in enumerate(cube):
        ripples = 150 * np.cos(np.pi * position / len(cube) * np.arange(4, 4 + kinds), dtype="f4")
        noise = 10 * random.standard_normal(band.shape, "f4")
        band[:] = np.clip(band + np.tensordot(ripples, maps, 1) + noise, 1, None)


def _geolocation(
    shape: tuple[int, ...], corner: tuple[float, float], epsg: int
) -> list[np.ndarray]:
    rows, columns = np.meshgrid(
        *(np.linspace(0.5, size - 0.5, 65) for size in shape), indexing="ij"
    )
    degrees = warp.transform(
        epsg, 4326, corner[0] + 5 * columns.ravel(), corner[1] - 5 * rows.ravel()
    )
    zoom = np.divide(shape, 65)
    return [ndimage.zoom(np.reshape(d, (65, 65)), zoom, np.float32, order=1) for d in degrees]
