"""EO-1 Hyperion L1T and L1Gst, as in USGS's EO-1 User Guide (version 2.3)."""

from dataclasses import replace

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Band, Product
from rhopnn_scenes.io.products.parts.band_files import RADIANCE, BandFiles, scene_of
from rhopnn_scenes.io.products.parts.entry import Entry

NAME = "Hyperion"
_SCENE = r"EO1H\w{18}"
_COUNT, _LAST_VNIR = 242, 70
# The guide's table of centres is linear in each detector, to 0.1 nm. Widths are from 10.3 to 11.6.
_VNIR, _SWIR, _WIDTH = (355.59, 10.1753), (851.92, 10.0887), 11.0
_CALIBRATED = {*range(8, 58), *range(77, 225)}


def recognise(entry: Entry) -> str | None:
    return scene_of(entry, _SCENE)


def read(entry: Entry) -> Product:
    files = BandFiles(entry, _SCENE)
    factors = files.stated("SCALING_FACTOR_VNIR", 40), files.stated("SCALING_FACTOR_SWIR", 80)
    if min(factors) <= 0:
        raise InputError(f"{entry.path}: its MTL has a scaling factor of {min(factors):g}; mend it")
    bands = {}
    for n in range(1, _COUNT + 1):
        is_swir = n > _LAST_VNIR
        first, step = _SWIR if is_swir else _VNIR
        centre = round(first + step * (n - 1 - _LAST_VNIR * is_swir), 2)
        bands[n] = Band(
            centre, _WIDTH, 1 / factors[is_swir], 0, f"B{n:03}", RADIANCE, n in _CALIBRATED
        )
    cube = files.required(files.image(bands))
    if files.is_one_band:
        return Product(cube)
    if missing := sorted(_CALIBRATED - set(files.names)):
        warn(
            f"{entry.delivery.path}: lacks {len(missing)} of Hyperion's calibrated bands, such as "
            f"band {missing[0]}, so band numbers count the files that are there"
        )
    return Product(replace(cube, name=str(entry.delivery.path)))
