"""Wyvern's Dragonette: one GeoTIFF, with its usable data mask beside it."""

import re
from dataclasses import replace

from rhopnn_scenes.image.raster import Product
from rhopnn_scenes.io.products.parts.clear_masks import hidden_ground
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.times import parse_time

NAME = "Wyvern"
_IMAGE = re.compile(r"((?:.*/)?wyvern_[\w-]+_(\d{8}T\d{6})_[0-9a-f]{8}(?:_l\d\w)?)\.tiff?", re.I)


def recognise(entry: Entry) -> str | None:
    return match[1] if (match := _IMAGE.fullmatch(entry.name)) else None


def read(entry: Entry) -> Product:
    names = entry.delivery.matching(recognise(entry) or "", r"_data_mask\.tiff?")
    masks = tuple(hidden_ground(entry.open_image(entry.delivery.file(name))) for name in names)
    time = parse_time(_IMAGE.findall(entry.name)[0][1])
    return Product(replace(entry.open_image(entry.path), masks=masks, time=time))
