"""ACOLITE's netCDF output, which has a variable for each band and quantity, as in rhos_665.

The names are those of the ACOLITE user manual (RBINS).
"""

import re
from dataclasses import replace

import numpy as np

from rhopnn_scenes.image.raster import Product, stacked
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.readers.hdf import open_variable

NAME = "ACOLITE"
# The surface's reflectance is preferred, then the water's, and then what the sensor saw.
_QUANTITIES = "rhos", "rhow", "Rrs", "rrs", "rhorc", "rhot", "Lt"


def _keys(entry: Entry) -> dict[float, str]:
    """The variables of one quantity, by the wavelengths in their names."""
    for quantity in [entry.variable] if entry.variable else _QUANTITIES:
        pattern = re.compile(rf"{re.escape(quantity)}_(\d{{3,4}}(?:\.\d+)?)")
        matches = filter(None, map(pattern.fullmatch, entry.contents[0]))
        if found := {float(match[1]): match[0] for match in matches}:
            return found
    return {}


def recognise(entry: Entry) -> str | None:
    return entry.name if len(_keys(entry)) > 1 else None


def read(entry: Entry) -> Product:
    keys, attrs = sorted(_keys(entry).items()), entry.contents[1]
    centres, widths = (np.ravel(attrs.get(key, [])) for key in ("band_waves", "band_widths"))
    parts = []
    for nm, key in keys:
        part = open_variable(entry.path, key, *entry.contents)
        band = replace(part.bands[0], wavelength=part.bands[0].wavelength or nm, name=key)
        if len(centres) == len(widths) > 0:
            band = replace(band, fwhm=float(widths[abs(centres - nm).argmin()]))
        parts.append(replace(part, bands=(band,)))
    return Product(replace(stacked(parts), name=str(entry.path), files=(entry.path,)))
