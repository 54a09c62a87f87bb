"""NEON's airborne reflectance, in HDF5: flight lines and mosaic tiles."""

from dataclasses import replace

import h5py
from rasterio.crs import CRS

from rhopnn_runtime.errors import reading
from rhopnn_scenes.image.raster import Product
from rhopnn_scenes.io.envi_georeferencing import map_grid
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.readers.hdf import beside, plain, plain_attributes
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.pixels import labelled_raster

NAME = "NEON"
_CUBE = "Reflectance/Reflectance_Data"
_WATER_VAPOUR = (1340, 1445), (1790, 1955)  # nm: no signal is left there, as most files also say


def _cube(entry: Entry) -> str | None:
    """The cube's path starts with the site's code."""
    return entry.chosen(*(key for key in entry.contents[0] if key.endswith(f"/{_CUBE}")))


def recognise(entry: Entry) -> str | None:
    return entry.name if _cube(entry) else None


def read(entry: Entry) -> Product:
    path, key, variables = entry.path, _cube(entry) or "", entry.contents[0]
    cube = variables[key]
    with reading(path, "a NEON product"), h5py.File(path) as file:
        group = file[key].parent
        attrs, system = (
            plain_attributes(group.attrs) | dict(cube.attrs),
            group["Metadata/Coordinate_System"],
        )
        crs, transform = map_grid(path, {"map info": plain(system["Map_Info"][()])})
        if "EPSG Code" in system:
            crs = CRS.from_epsg(int(plain(system["EPSG Code"][()])))
        raster = labelled_raster(str(path), cube, beside(key, variables, {}), Axes(2, 0, 1))
        scale = 1 / float(attrs.get("Scale_Factor", 10_000))
        windows = [
            sorted(attrs.get(f"Band_Window_{n}_Nanometers", usual))
            for n, usual in enumerate(_WATER_VAPOUR, 1)
        ]
        bands = tuple(
            replace(
                band,
                scale=scale,
                unit="",
                good=not any(low < (band.wavelength or 0) < high for low, high in windows),
            )
            for band in raster.bands
        )
    return Product(replace(raster, bands=bands, crs=crs, transform=transform, files=(path,)))
