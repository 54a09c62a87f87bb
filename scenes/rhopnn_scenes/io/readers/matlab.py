"""MATLAB files, v5 and v7.3, as the hyperspectral pansharpening toolbox lays them out."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
from rasterio import Affine
from rasterio.crs import CRS

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_scenes.image.raster import Band, Product, Raster, check_size
from rhopnn_scenes.image.sizes import fitting_band_axes
from rhopnn_scenes.io.provenance import ALL_TAGS
from rhopnn_scenes.io.readers.matlab_variables import MatVariables
from rhopnn_scenes.io.spectral import in_nanometres

HS, PAN, TRUTH, FUSED = "I_MS_LR", "I_PAN", "I_GT", "I_MS"
_WAVELENGTHS = re.compile(r"wave|^wv?l|lambda", re.I)
_PICTURE_BANDS = 4


class _MatFile(MatVariables):
    """Its images, and what it says of their bands."""

    def __init__(self, path: Path, with_structs: bool = False) -> None:
        super().__init__(path, with_structs)
        self.images = [n for n, s in self.shapes.items() if len(s) in (2, 3) and min(s[:2]) > 1]

    def only(self, candidates: Sequence[str], role: str, name: str) -> str:
        if len(candidates) != 1:
            arrays = (f"{n} {s}" for n, s in self.shapes.items() if sum(x > 1 for x in s) > 1)
            remedy = f"name it {name}, and give it the shape (rows, columns, bands)"
            if self.images and name != "wavelengths":
                example = f"{self.path}:{(candidates or self.images)[0]}"
                remedy = f"name it {name}, or pick it, as in {example}"
            raise InputError(
                f"{self.path}: cannot tell which variable is the {role}; {remedy} (the file holds "
                f"{', '.join(arrays) or 'no images, unless they lie in a cell array or an object'})"
            )
        return candidates[0]

    def raster(self, name: str, guide_shape: Shape | None = None) -> Raster:
        shape = (*self.shapes[name], 1)[:3]
        if len(self.shapes[name]) not in (2, 3):
            raise InputError(
                f"{self.path}: {name} has the shape {self.shapes[name]}; "
                "save it as (rows, columns, bands)"
            )
        bands_first = bool(
            guide_shape and shape[2] > 1 and fitting_band_axes(shape, guide_shape) == [0]
        )
        count, height, width = shape if bands_first else (shape[2], *shape[:2])
        label, dtype = f"{self.path}:{name}", self.dtypes[name]
        check_size(label, count, (height, width))
        loaded = cache(
            lambda: np.moveaxis(self.load(name).reshape(shape), 0 if bands_first else 2, 0)
        )

        def read(indexes: Sequence[int], window: Window) -> np.ndarray:
            if self.is_read_in_parts(name) and not bands_first:
                with h5py.File(self.path) as file:
                    stored = file[name.replace(".", "/")]
                    bands = [stored[index, window[1], window[0]].T for index in indexes]
            else:
                bands = [loaded()[index][window] for index in indexes]
            return np.array(bands, dtype, order="C")

        return Raster(label, (height, width), dtype, (Band(),) * count, read, files=(self.path,))

    def described(self, raster: Raster) -> Raster:
        """The raster with the file's band metadata."""
        count = raster.count
        vectors = [
            n
            for n in self.shapes
            if _WAVELENGTHS.search(n.rpartition(".")[2]) and n not in self.images
        ]
        name = "wavelengths" if "wavelengths" in vectors else None
        if vectors and not name:
            name = self.only(vectors, "list of wavelengths", "wavelengths")
        blank = [None] * count
        wavelengths, fwhms = in_nanometres(
            self.path, self.vector(name, count) or blank, self.vector("fwhm", count) or blank, None
        )
        scales = self.vector("band_scales", count) or [1.0] * count
        offsets = self.vector("band_offsets", count) or [0.0] * count
        nodata = self.vector("nodata", 1)
        good = [flag != 0 for flag in self.vector("bbl", count) or [1] * count]
        labels = self.lines("band_names", count), self.lines("band_units", count)
        bands = tuple(map(Band, wavelengths, fwhms, scales, offsets, *labels, good))
        return replace(raster, bands=bands, nodata=nodata[0] if nodata else None)


def open_mat_product(path: Path, guide_shape: Shape | None) -> Product:
    """`pan_shape` is that of a PAN given apart, in which case the file's own is ignored."""
    file = _MatFile(path)

    def area(name: str) -> int:
        return file.shapes[name][0] * file.shapes[name][1]

    if file.images == [FUSED]:  # an output, whose georeferencing is that of this variable
        return Product(open_mat_raster(path, FUSED, guide_shape))
    hs = HS
    if HS not in file.shapes:
        others = [name for name in file.images if name not in (PAN, TRUTH)]
        others = [name for name in others if len(file.shapes[name]) == 3] or others
        others = [name for name in others if area(name) == min(map(area, others))]
        # A cube may have a colour picture of it beside it.
        cubes = [name for name in others if file.shapes[name][2:] > (_PICTURE_BANDS,)]
        hs = file.only(cubes or others, "HS cube", HS)
    guide = None
    if guide_shape is None:
        planes = [n for n in file.images if n != hs and file.shapes[n][2:] in ((), (1,))]
        planes = [PAN] if PAN in file.shapes else [n for n in planes if area(n) > area(hs)]
        if planes:
            guide = file.raster(file.only(planes, "PAN", PAN))
            guide_shape = guide.shape
    cube = file.described(file.raster(hs, guide_shape))
    truth = None
    if TRUTH in file.images:
        truth = replace(file.raster(TRUTH, guide_shape), nodata=cube.nodata)
    return Product(cube, guide, truth, phase="toolbox")


def open_mat_raster(
    path: Path, name: str, guide_shape: Shape | None, exactly: bool = False
) -> Raster:
    """The variable of this name, or else the file's only image, unless `exactly`."""
    file = _MatFile(path, with_structs="." in name)
    if exactly and name not in file.images:
        raise InputError(f"{path}: has no image {name!r}; name one of {', '.join(file.images)}")
    raster = file.raster(
        name if name in file.shapes else file.only(file.images, "image", name), guide_shape
    )
    if name == PAN or (exactly and raster.count == 1):
        return raster
    transform, crs = file.vector("geotransform", 6), file.text("crs_wkt")
    return replace(
        file.described(raster),
        transform=Affine.from_gdal(*transform) if transform else None,
        crs=CRS.from_wkt(crs) if crs else None,
        tags={tag: text for tag in ALL_TAGS if (text := file.text(tag.lower()))},
    )
