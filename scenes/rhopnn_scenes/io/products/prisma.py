"""PRISMA L1, L2B, L2C and L2D products, each one .he5 file."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.windows import Window, spans
from rhopnn_scenes.image.raster import Band, Product, Raster, check_size, compose, from_array
from rhopnn_scenes.io.products.parts.entry import HDF_SUFFIXES, Entry
from rhopnn_scenes.io.products.parts.prisma_geometry import map_grid, swath_geolocation

NAME = "PRISMA"
_SWATHS = "HDFEOS/SWATHS"
_LEVELS = ("L2D", "L2C", "L2B", "L1")
_RATIO = 6
# In L1: defective, saturated, and not a number. Code 3, low confidence, is still a measurement.
_BAD_IN_L1 = (1, 2, 4)
# In L2: invalid in L1, and saturated, which readers give as 3 or 4. Code 2 is a clipped negative.
_BAD_IN_L2 = (1, 3, 4)
# In Cloud_Mask, by ASI's product specification: 0 is clear, 10 is unclassified and 255 is an error.
_CLOUDY = 1
_RADIANCE = "W m-2 sr-1 um-1"


def prisma_level(file: h5py.File) -> str | None:
    return next((level for level in _LEVELS if f"{_SWATHS}/PRS_{level}_HCO" in file), None)


def recognise(entry: Entry) -> str | None:
    if entry.variable or not (entry.named or entry.name.lower().endswith(HDF_SUFFIXES)):
        return None
    if not h5py.is_hdf5(entry.path):  # a .he5 file is then refused as a damaged one
        return entry.name if entry.name.lower().endswith(".he5") else None
    with reading(entry.path, "an HDF5 file"), h5py.File(entry.path) as file:
        return entry.name if prisma_level(file) else None


def read(entry: Entry) -> Product:
    path = entry.path
    with reading(path, "a PRISMA product"):
        file = h5py.File(path)
        level = prisma_level(file)
        if level is None:
            raise InputError(
                f"{path}: not a PRISMA product: it has no {_SWATHS}/PRS_*_HCO group; "
                "name an L1 or L2 product"
            )
        hs = _cube(path, file, level)
        if f"{_SWATHS}/PRS_{level}_PCO/Data Fields" not in file:
            raise InputError(
                f"{path}: this PRISMA product holds no PAN image; order one that has it"
            )
        swath = file[f"{_SWATHS}/PRS_{level}_PCO"]
        pan = _pan(path, file, level, swath["Data Fields"])
        if pan.shape != (_RATIO * hs.shape[0], _RATIO * hs.shape[1]):
            raise InputError(
                f"{path}: the PAN {pan.shape} is not 6 times the cubes {hs.shape}; "
                "use the product as it was delivered"
            )
        if (clouds := file.get(f"{_SWATHS}/PRS_{level}_HCO/Data Fields/Cloud_Mask")) is not None:
            mask = from_array(clouds[()], f"{path} (cloud mask)")
            hs = replace(hs, masks=(mask.as_mask(lambda codes: codes == _CLOUDY),))
        located = swath_geolocation(str(path), swath, pan.shape)
        if level != "L2D":
            own = swath_geolocation(str(path), file[f"{_SWATHS}/PRS_{level}_HCO"], hs.shape)
            return Product(hs, replace(pan, **located), swath=replace(hs, **own) if own else None)
        crs, transform = map_grid(path, file.attrs, located.get("gcps", ()), pan.shape)
    return Product(
        replace(hs, crs=crs, transform=compose(transform, transform.scale(_RATIO))),
        replace(pan, crs=crs, transform=transform),
    )


def _radiometry(path: Path, file: h5py.File, level: str, detector: str) -> tuple[float, float]:
    """The scale and offset that turn one detector's counts into radiance or reflectance."""

    def value(name: str, default: float | None = None) -> float:
        return float(
            np.ravel(file.attrs[name] if default is None else file.attrs.get(name, default))[0]
        )

    if level != "L1":
        low, high = (value(f"L2Scale{detector}{end}") for end in ("Min", "Max"))
        return (high - low) / 65535, low
    if offset := value(f"Offset_{detector}", 0):
        warn(f"{path}: Offset_{detector} is {offset:g}; readers disagree on its sign, so check it")
    return 1 / value(f"ScaleFactor_{detector}"), 0.0 - offset


def _errors(fields: h5py.Group, prefix: str) -> h5py.Dataset | None:
    return fields.get(f"{prefix}PIXEL_L2_ERR_MATRIX", fields.get(f"{prefix}PIXEL_SAT_ERR_MATRIX"))


def _is_bad(codes: np.ndarray, level: str) -> np.ndarray:
    bad = _BAD_IN_L1 if level == "L1" else _BAD_IN_L2
    return np.logical_or.reduce([codes == code for code in bad]) if codes.any() else codes > 0


def _pan(path: Path, file: h5py.File, level: str, fields: h5py.Group) -> Raster:
    counts, errors = fields["Cube"], _errors(fields, "")

    def read(indexes: Sequence[int], window: Window, _keep_open: h5py.File = file) -> np.ndarray:
        values = counts[window]
        missing = (values == 0) | (errors is not None and _is_bad(errors[window], level))
        return np.ma.MaskedArray(values[None], missing[None])

    name = f"{path} (PAN)"
    return Raster(name, counts.shape, counts.dtype, (Band(),), read, fill=0, files=(path,))


class _Detector:
    """One of the two cubes, stored as (row, band, column)."""

    def __init__(self, path: Path, file: h5py.File, level: str, name: str) -> None:
        self._level, self._file = level, file  # the file closes when the last reference goes
        fields = file[f"{_SWATHS}/PRS_{level}_HCO/Data Fields"]
        self.counts = fields[f"{name.upper()}_Cube"]
        self._errors = _errors(fields, f"{name.upper()}_")
        rows, planes, columns = self.counts.shape
        self.shape = rows, columns
        check_size(path, planes, self.shape)
        centres, widths = (file.attrs[f"List_{kind}_{name}"] for kind in ("Cw", "Fwhm"))
        if len(centres) != planes:
            raise InputError(
                f"{path}: the {name.upper()} cube {self.counts.shape} is not (row, band, column) "
                f"for {len(centres)} wavelengths; use the product as it was delivered"
            )
        flags = file.attrs.get(f"List_Cw_{name}_Flags", np.ones(planes))
        scale, offset = _radiometry(path, file, level, name)
        unit = _RADIANCE if level in ("L1", "L2B") else ""
        self.bands = {
            plane: Band(
                round(float(centre), 4), round(float(width), 4) or None, scale, offset, unit=unit
            )
            for plane, (centre, width, flag) in enumerate(zip(centres, widths, flags, strict=True))
            if centre > 0 and flag
        }
        self._survey = cache(self._find_empty)

    def _find_empty(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels that are 0 in every band, and the bands that are 0 at every pixel."""
        outside, dead = np.empty(self.shape, bool), np.ones(self.counts.shape[1], bool)
        for rows in spans(self.shape[0], 128):
            empty = self.counts[rows] == 0
            outside[rows] = empty[:, list(self.bands)].all(axis=1)
            dead &= empty.all(axis=(0, 2))
        return outside, dead

    def read(self, planes: Sequence[int], window: Window) -> dict[int, np.ndarray]:
        outside, dead = self._survey()
        wanted = sorted(set(planes))
        area = window[0], wanted, window[1]
        values = self.counts[area]
        missing = outside[window][:, None] | dead[wanted, None]
        if self._errors is not None:
            missing = missing | _is_bad(self._errors[area], self._level)
        return {p: np.ma.MaskedArray(values[:, i], missing[:, i]) for i, p in enumerate(wanted)}


def _cube(path: Path, file: h5py.File, level: str) -> Raster:
    detectors = [_Detector(path, file, level, name) for name in ("Vnir", "Swir")]
    if detectors[0].shape != detectors[1].shape:
        raise InputError(
            f"{path}: the VNIR and SWIR cubes differ in size; use the product as it was delivered"
        )
    # Where the detectors overlap, both keep their bands.
    order = sorted(
        ((detector, plane) for detector in detectors for plane in detector.bands),
        key=lambda item: item[0].bands[item[1]].wavelength or 0,
    )

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        chosen = [order[index] for index in indexes]
        planes = {
            detector: detector.read(wanted, window)
            for detector in detectors
            if (wanted := [plane for owner, plane in chosen if owner is detector])
        }
        return np.ma.stack([planes[detector][plane] for detector, plane in chosen])

    bands = tuple(detector.bands[plane] for detector, plane in order)
    shape, dtype = detectors[0].shape, detectors[0].counts.dtype
    tags = {"PRISMA_LEVEL": level}
    return Raster(str(path), shape, dtype, bands, read, fill=0, files=(path,), tags=tags)
