"""EMIT L1B radiance and L2A reflectance: a swath, with a lookup table that puts it on a map."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from rasterio import Affine
from rasterio.crs import CRS

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.windows import Window, shape_of
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.raster import Band, Product, Raster, computed, from_array
from rhopnn_scenes.image.regression import regress
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.readers.hdf import beside, list_variables, plain
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.location import swath_arrays
from rhopnn_scenes.io.readers.labelled.pixels import labelled_raster

NAME = "EMIT"
_CUBES = "reflectance", "radiance"
_FILL = -9999
# Layers of the mask file, named as in JPL's emit-sds-l2a. Their order differs between versions. Its
# dilated and aggregate flags also cover water, and clear ground far around each cloud.
_HIDING = "cloud flag", "cirrus flag", "spacecraft flag", "spectf-cloud flag"
_SMOOTH_CELLS = 4.0  # over this many cells, the swath lies flat on the map
_ON_CENTRES, _WITHIN_CELLS = 0.05, 1.5  # map pixels


def recognise(entry: Entry) -> str | None:
    """A file that was saved again without its groups is an ordinary swath."""
    if not {"location/glt_x", "location/glt_y"} <= set(entry.contents[0]):
        return None
    is_refused_later = entry.named and not entry.variable
    return entry.name if entry.chosen(*_CUBES) or is_refused_later else None


def read(entry: Entry) -> Product:
    path, (variables, attrs), key = entry.path, entry.contents, entry.chosen(*_CUBES)
    if key is None:
        raise InputError(f"{path}: this EMIT file holds no cube; name the RFL or the RAD file")
    if (mask := _mask_file_name(entry.name)) in entry.delivery.names:
        entry.delivery.file(mask)  # unpacks it beside the cube
    name, cube, others, axes = (
        str(path),
        variables[key],
        beside(key, variables, attrs),
        Axes(2, 0, 1),
    )
    with reading(path, "an EMIT product"):
        swath = replace(labelled_raster(name, cube, others, axes), files=(path,))
        swath = replace(swath, nodata=_FILL if swath.nodata is None else swath.nodata)
        swath = replace(swath, masks=_masks(path, swath))
        # The table counts from 1, and has 0 where the map has no pixel of the swath.
        table = (
            np.nan_to_num([variables[f"location/glt_{a}"].values() for a in "yx"]).astype(np.int32)
            - 1
        )
        if (table.max(axis=(1, 2)) >= swath.shape).any():
            raise ValueError("its lookup table points beyond its cube")
        crs = CRS.from_user_input(attrs.get("spatial_ref", 4326))
        mapped = _mapped(swath, table, crs, Affine.from_gdal(*attrs["geotransform"]))
        arrays = swath_arrays(name, cube, others, axes)
        if not (arrays and crs.is_geographic and _says_more(arrays, table, mapped)):
            return Product(mapped)
    return Product(mapped, swath=replace(swath, crs=crs, geolocation=arrays))


def _mask_file_name(name: str) -> str:
    """That of the L2A mask which belongs to a reflectance or a radiance file."""
    return re.sub(r"L2A_RFL_|L1B_RAD_", "L2A_MASK_", name)


def _masks(path: Path, swath: Raster) -> tuple[Raster, ...]:
    file = path.with_name(_mask_file_name(path.name))
    if file == path or not file.is_file():
        return ()
    with reading(file, "an EMIT mask"):
        variables = list_variables(file)[0]
        layers, names = (
            variables["mask"],
            variables["sensor_band_parameters/mask_bands"].read((slice(None),)),
        )
        if layers.shape[:2] != swath.shape:
            warn(f"{file} {layers.shape[:2]} does not fit {path} {swath.shape}, so it is not used")
            return ()
        chosen = [n for n, name in enumerate(names) if plain(name).strip().lower() in _HIDING]
        flags = np.any([layers.read((slice(None), slice(None), n)) == 1 for n in chosen] or [0], 0)
    return (
        (replace(from_array(flags.astype(np.uint8), str(file)), files=(file,)),) if chosen else ()
    )


def _mapped(swath: Raster, table: np.ndarray, crs: CRS, transform: Affine) -> Raster:
    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        rows, columns = table[(slice(None), *window)]
        out = np.full((len(indexes), *shape_of(window)), swath.nodata or 0, swath.dtype)
        if (known := (rows >= 0) & (columns >= 0)).any():
            rows, columns = rows[known], columns[known]
            area = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
            out[:, known] = swath.reader(indexes, area)[
                :, rows - rows.min(), columns - columns.min()
            ]
        return out

    masks = tuple(_mapped(mask, table, crs, transform) for mask in swath.masks)
    return replace(
        swath,
        shape=table.shape[1:],
        reader=read,
        crs=crs,
        transform=transform,
        masks=masks,
        resampling="nearest",
        looked=_looked(swath.name, table),
    )


def _looked(name: str, table: np.ndarray) -> Raster:
    """How far each map cell's pixel looked from the cell's centre. The table holds the cell's place
    in the swath, which varies smoothly, rounded to a whole pixel. So the rounding is that
    offset."""

    @cache
    def offsets() -> np.ndarray:
        known = np.asarray((table >= 0).all(axis=0), np.float32)
        cells = np.concatenate([np.indices(known.shape), [known * 0 + 1]])
        plane = regress(
            cells - np.reshape([*np.divide(known.shape, 2), 0], (3, 1, 1)), table, known
        )
        left = table - np.tensordot(plane[:, :2], cells[:2], 1)
        smooth = blur(known.shape, _SMOOTH_CELLS)
        rounding = [x - smooth(x * known) / (smooth(known) + 1e-9) for x in left]
        return np.tensordot(np.linalg.pinv(plane[:, :2]), rounding, 1) * known

    return computed(name, table.shape[1:], [Band()] * 2, lambda n, at: offsets()[n][at], np.float32)


def _says_more(arrays: Raster, table: np.ndarray, mapped: Raster) -> bool:
    """The table moves each pixel to the nearest map cell, which blurs the geometry by half a pixel.
    The longitudes and latitudes are exact, so they are preferred if they agree with it."""
    assert mapped.transform
    cells = np.nonzero((table >= 0).all(axis=0))
    longitudes, latitudes = arrays.read([0, 1])[0][:, table[0][cells], table[1][cells]]
    to_map = np.reshape(tuple(~mapped.transform), (3, 3))[:2]
    columns, rows = to_map @ np.stack([longitudes, latitudes, np.ones(len(latitudes))]) - 0.5
    misses = np.nan_to_num(np.hypot(rows - cells[0], columns - cells[1]), nan=1e9)
    return bool(misses.size and _ON_CENTRES < np.percentile(misses, 90) < _WITHIN_CELLS)
