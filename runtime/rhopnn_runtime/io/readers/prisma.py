"""PRISMA L1, L2B, L2C and L2D products: a .he5 file, or the .zip that it is delivered in."""

import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.raster import Band, Product, Raster, check_size, compose
from rhopnn_runtime.image.windows import Window, spans
from rhopnn_runtime.io.atomic import check_free_space
from rhopnn_runtime.io.readers.prisma_geometry import map_grid, swath_geolocation

_SWATHS = "HDFEOS/SWATHS"
_LEVELS = ("L2D", "L2C", "L2B", "L1")
_RATIO = 6
_BAD_CODES = (1, 4)  # invalid in L1, saturated. Code 2, a clipped negative, is still a measurement.
_LARGEST_MEMBER = 20 << 30


def prisma_level(file: h5py.File) -> str | None:
    return next((level for level in _LEVELS if f"{_SWATHS}/PRS_{level}_HCO" in file), None)


def is_prisma(path: Path) -> bool:
    if path.suffix.lower() in (".he5", ".zip"):
        return True
    if path.suffix.lower() == ".mat" or not h5py.is_hdf5(path):
        return False
    with reading(path, "an HDF5 file"), h5py.File(path) as file:
        return prisma_level(file) is not None


def _unpack(path: Path) -> IO[bytes]:
    """The product, in a nameless scratch file that not even a kill leaves behind."""
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if member.filename.lower().endswith(".he5")
            and not Path(member.filename).name.startswith("._")  # macOS adds these
        ]
        if len(members) != 1:
            raise InputError(f"{path}: holds {len(members)} .he5 files, not one; unzip it first")
        if members[0].file_size > _LARGEST_MEMBER:
            raise InputError(f"{path}: would unpack to more than the limit of 20 GiB")
        check_free_space(
            Path(tempfile.gettempdir(), members[0].filename.split("/")[-1]), members[0].file_size
        )
        scratch = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the product)
        with archive.open(members[0]) as source:
            shutil.copyfileobj(source, scratch, 1 << 20)
    return scratch


def open_prisma(path: Path) -> Product:
    with reading(path, "a PRISMA product"):
        scratch = _unpack(path) if path.suffix.lower() == ".zip" else None
        file = h5py.File(scratch or path)
        if scratch:
            weakref.finalize(file, _close, file.id, scratch)
        level = prisma_level(file)
        if level is None:
            raise InputError(f"{path}: not a PRISMA product: it has no {_SWATHS}/PRS_*_HCO group")
        hs = _cube(path, file, level)
        if f"{_SWATHS}/PRS_{level}_PCO/Data Fields" not in file:
            raise InputError(f"{path}: this PRISMA product holds no PAN image")
        swath = file[f"{_SWATHS}/PRS_{level}_PCO"]
        pan = _pan(path, file, level, swath["Data Fields"])
        if pan.shape != (_RATIO * hs.shape[0], _RATIO * hs.shape[1]):
            raise InputError(f"{path}: the PAN {pan.shape} is not 6 times the cubes {hs.shape}")
        located = swath_geolocation(str(path), swath, pan.shape)
        if level != "L2D":
            return Product(hs, replace(pan, **located))
        crs, transform = map_grid(path, file.attrs, located.get("gcps", ()), pan.shape)
    return Product(
        replace(hs, crs=crs, transform=compose(transform, transform.scale(_RATIO))),
        replace(pan, crs=crs, transform=transform),
    )


def _close(file_id: Any, scratch: IO[bytes]) -> None:
    # `File.close` also closes the file's datasets. One that stayed open would make HDF5 call into
    # the scratch file after Python has ended, which crashes the process.
    h5py.File(file_id).close()
    scratch.close()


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


def _is_bad(codes: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce([codes == code for code in _BAD_CODES])


def _pan(path: Path, file: h5py.File, level: str, fields: h5py.Group) -> Raster:
    counts, errors = fields["Cube"], _errors(fields, "")

    def read(indexes: Sequence[int], window: Window, _keep_open: h5py.File = file) -> np.ndarray:
        values = counts[window]
        missing = (values == 0) | (errors is not None and _is_bad(errors[window]))
        return np.ma.MaskedArray(values[None], missing[None])

    name = f"{path} (PAN)"
    return Raster(name, counts.shape, counts.dtype, (Band(),), read, fill=0, files=(path,))


class _Detector:
    """One of the two cubes, stored as (row, band, column)."""

    def __init__(self, path: Path, file: h5py.File, level: str, name: str) -> None:
        self._file = file  # closes when the last reference goes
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
                f"for {len(centres)} wavelengths"
            )
        flags = file.attrs.get(f"List_Cw_{name}_Flags", np.ones(planes))
        scale, offset = _radiometry(path, file, level, name)
        self.bands = {
            plane: Band(round(float(centre), 4), round(float(width), 4) or None, scale, offset)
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
            missing = missing | _is_bad(self._errors[area])
        return {p: np.ma.MaskedArray(values[:, i], missing[:, i]) for i, p in enumerate(wanted)}


def _cube(path: Path, file: h5py.File, level: str) -> Raster:
    detectors = [_Detector(path, file, level, name) for name in ("Vnir", "Swir")]
    if detectors[0].shape != detectors[1].shape:
        raise InputError(f"{path}: the VNIR and SWIR cubes differ in size")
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
