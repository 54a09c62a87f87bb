"""Planet's Tanager, as a swath or on a map, in the HDF-EOS5 layout of its product specification."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
from rasterio import Affine
from rasterio.crs import CRS

from rhopnn_runtime.image.windows import Shape, Window
from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.products.parts.odl import parse_odl
from rhopnn_scenes.io.readers.hdf import beside, plain
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.location import located_raster
from rhopnn_scenes.io.readers.labelled.pixels import labelled_raster

NAME = "Tanager"
_GRID, _SWATH = "HDFEOS/GRIDS/HYP", "HDFEOS/SWATHS/HYP"
_CUBES = [
    f"{root}/Data Fields/{name}"
    for root in (_GRID, _SWATH)
    for name in ("surface_reflectance", "toa_radiance")
]


def recognise(entry: Entry) -> str | None:
    return entry.name if entry.chosen(*_CUBES) else None


def read(entry: Entry) -> Product:
    key, variables, name = entry.chosen(*_CUBES) or "", entry.contents[0], str(entry.path)
    others = beside(key, variables, {})
    cube = replace(
        located_raster(name, variables[key], others, Axes(0, 1, 2), False), files=(entry.path,)
    )
    if key.startswith(_GRID):
        cube = replace(cube, geolocation=None, **_map_grid(entry, cube.shape))
    flags = {
        layer: labelled_raster(f"{name}:{layer}", found, others, Axes(None, 0, 1)).as_mask(
            lambda values: values == 1
        )
        for layer in ("nodata_pixels", "beta_cloud_mask", "beta_cirrus_mask")
        if (found := others.variables.get(layer))
    }
    gaps = flags.pop("nodata_pixels", None)
    return Product(replace(_with_gaps(cube, gaps) if gaps else cube, masks=tuple(flags.values())))


def _with_gaps(cube: Raster, gaps: Raster) -> Raster:
    def read_masked(indexes: Sequence[int], window: Window) -> np.ndarray:
        values, valid = cube.read(indexes, window)
        return np.ma.MaskedArray(values, ~valid | (gaps.read([0], window)[0] != 0))

    return replace(cube, reader=read_masked)


def _map_grid(entry: Entry, shape: Shape) -> Mapping[str, Any]:
    """HDF-EOS gives the grid's outer corners. A zone south of the equator is negative."""
    with h5py.File(entry.path) as file:
        fields = parse_odl(plain(file["HDFEOS INFORMATION/StructMetadata.0"][()]))
        code = file[_GRID].attrs.get("epsg_code")
    if code is None:
        zone = int(fields["ZONECODE"])
        code = 32600 + zone if zone > 0 else 32700 - zone
    (left, top), (right, bottom) = (
        map(float, fields[key].strip("()").split(","))
        for key in ("UPPERLEFTPOINTMTRS", "LOWERRIGHTMTRS")
    )
    transform = Affine((right - left) / shape[1], 0, left, 0, (bottom - top) / shape[0], top)
    return {"crs": CRS.from_epsg(int(plain(code))), "transform": transform}
