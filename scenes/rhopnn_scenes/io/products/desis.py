"""DESIS L1B, L1C and L2A, as in DLR's product specification (PAV-DLR-ICD-003)."""

from dataclasses import replace

from rhopnn_scenes.image.raster import Product
from rhopnn_scenes.io.products.parts.dlr import open_cube, open_layer, prefix_of
from rhopnn_scenes.io.products.parts.entry import Entry

NAME = "DESIS"
_FIELDS = "wavelengthCenterOfBand", "wavelengthWidthOfBand", "gainOfBand", "offsetOfBand"
_HIDING = 0, 5, 6  # of L2A's quality layers: shadow, cloud over land, and cloud over water


def recognise(entry: Entry) -> str | None:
    return prefix_of(entry, "band")


def read(entry: Entry) -> Product:
    prefix = recognise(entry) or ""
    cube = open_cube(entry, prefix, "band", _FIELDS, "mW cm-2 sr-1 um-1")
    flags = open_layer(entry, prefix, "ql_quality-2")
    if flags and flags.count > max(_HIDING):
        cube = replace(cube, masks=(flags.select(_HIDING).as_mask(lambda values: values == 1),))
    return Product(cube)
