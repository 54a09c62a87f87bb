"""EnMAP L1C and L2A, as in DLR's product specification (EN-PCV-ICD-2009-2)."""

from dataclasses import replace
from functools import partial

import numpy as np

from rhopnn_scenes.image.raster import Product
from rhopnn_scenes.io.products.parts.dlr import open_cube, open_layer, prefix_of
from rhopnn_scenes.io.products.parts.entry import Entry

NAME = "EnMAP"
_FIELDS = "wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand"
# The values that hide the ground. Cirrus is 1 where it is thin, 2 where medium and 3 where thick.
# The ground shows through haze and thin cirrus.
_QUALITY_LAYERS = {"cloud": (1,), "cloudshadow": (1,), "cirrus": (3,)}


def recognise(entry: Entry) -> str | None:
    return prefix_of(entry, "bandID")


def read(entry: Entry) -> Product:
    prefix = recognise(entry) or ""
    cube = open_cube(entry, prefix, "bandID", _FIELDS, "W m-2 sr-1 nm-1")
    masks = tuple(
        layer.as_mask(partial(np.isin, test_elements=values))
        for name, values in _QUALITY_LAYERS.items()
        if (layer := open_layer(entry, prefix, f"ql_quality_{name}"))
    )
    return Product(replace(cube, masks=masks))
