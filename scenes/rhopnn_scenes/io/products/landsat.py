"""Landsat 4 to 9, in Collections 1 and 2 and before them, as in USGS's data format control books
(LSDS-1822, 1414)."""

import re
from dataclasses import replace

import numpy as np

from rhopnn_scenes.image.raster import Band, Product, Raster
from rhopnn_scenes.io.products.parts.band_files import BandFiles, scene_of
from rhopnn_scenes.io.products.parts.entry import Entry

NAME = "Landsat"
_SCENE = r"L[COTE]0[4-9]_L[12]\w\w_(?:\d+_){4}(?:T1|T2|RT)|L[COTE][4578]\d{13}[A-Z]{3}\d\d"
_PAN = 8
# Centres and widths, in nm. The thermal and cirrus bands do not show the ground's detail.
_OLI = {
    1: (443, 16), 2: (482, 60), 3: (561, 57), 4: (655, 37), 5: (865, 28), 6: (1609, 85),
    7: (2201, 187), _PAN: (590, 172),
}  # fmt: skip
_THEMATIC_MAPPER = {
    1: (485, 70), 2: (560, 80), 3: (660, 60), 4: (835, 130), 5: (1650, 200), 7: (2220, 260),
    _PAN: (710, 380),
}  # fmt: skip
# The bits for a cloud, and for its shadow, in each collection's quality band.
_HIDDEN = {"_QA_PIXEL": (1 << 3, 1 << 4), "_BQA": (1 << 4, 3 << 7)}
_HIDDEN_BEFORE = {"_BQA": (3 << 14,)}  # before the collections, only clouds were marked


def recognise(entry: Entry) -> str | None:
    """Another band that the user names is an ordinary file, so that it keeps its stored units."""
    is_other_band = entry.named and re.search(rf"_B(?!{_PAN}\.)\d+\.", entry.name, re.I)
    return None if is_other_band else scene_of(entry, _SCENE)


def read(entry: Entry) -> Product:
    files, is_early = BandFiles(entry, _SCENE), entry.base_name[2] != "0"
    satellite = entry.base_name[2 if is_early else 3]
    bands = {
        n: Band(
            *nm,
            scale=files.stated(f"REFLECTANCE_MULT_BAND_{n}", 1),
            offset=files.stated(f"REFLECTANCE_ADD_BAND_{n}", 0),
            name=f"B{n}",
        )
        for n, nm in (_OLI if satellite in "89" else _THEMATIC_MAPPER).items()
    }
    masks = tuple(
        masked_by(entry.open_image(path), bits)
        for ending, bits in (_HIDDEN_BEFORE if is_early else _HIDDEN).items()
        if (path := files.file(rf"{ending}\.TIFF?"))
    )
    images = files.image({_PAN: bands.pop(_PAN)}, fill=0), files.image(bands, fill=0)
    pan, cube = (image and replace(image, masks=masks) for image in images)
    return Product(cube, pan) if cube else Product(files.required(pan))


def masked_by(quality: Raster, bits: tuple[int, ...] = _HIDDEN["_QA_PIXEL"]) -> Raster:
    return quality.as_mask(lambda codes: np.any([codes & some == some for some in bits], axis=0))
