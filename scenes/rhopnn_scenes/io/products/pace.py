"""PACE OCI L1B and L2, in the netCDF formats of NASA's Ocean Biology Processing Group."""

from dataclasses import replace

import numpy as np

from rhopnn_scenes.image.raster import Product, Raster, stacked
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.readers.hdf import beside, open_variable
from rhopnn_scenes.io.readers.labelled.axes import Axes
from rhopnn_scenes.io.readers.labelled.pixels import labelled_raster

NAME = "PACE OCI"
_LEVEL_2 = [f"geophysical_data/{name}" for name in ("rhos", "Rrs", "rhot")]
_DETECTORS = "blue", "red", "SWIR"
_LEVEL_1 = [f"observation_data/rhot_{detector}" for detector in _DETECTORS]
_FLAGS, _CLOUD = "geophysical_data/l2_flags", "CLDICE"


def recognise(entry: Entry) -> str | None:
    return entry.name if entry.chosen(*_LEVEL_2, *_LEVEL_1) else None


def read(entry: Entry) -> Product:
    if key := entry.chosen(*_LEVEL_2):
        cube = open_variable(entry.path, key, *entry.contents)
    else:
        parts = [open_variable(entry.path, k, *entry.contents) for k in _LEVEL_1 if entry.chosen(k)]
        cube = stacked(parts)
    return Product(replace(cube, name=str(entry.path), masks=_clouds(entry)))


def _clouds(entry: Entry) -> tuple[Raster, ...]:
    flags = entry.contents[0].get(_FLAGS)
    meanings = str(flags.attrs.get("flag_meanings", "")).split() if flags else []
    if not flags or _CLOUD not in meanings:
        return ()
    bit = int(np.ravel(flags.attrs["flag_masks"])[meanings.index(_CLOUD)])
    others = beside(_FLAGS, *entry.contents)
    layer = labelled_raster(f"{entry.path}:l2_flags", flags, others, Axes(None, 0, 1))
    return (layer.as_mask(lambda codes: codes & bit != 0),)
