"""A PlanetScope or SkySat order, as a guide: an image for each scene, each with its UDM2 mask."""

import re
from dataclasses import replace

from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.products.parts.clear_masks import hidden_ground
from rhopnn_scenes.io.products.parts.entry import Entry

NAME = "Planet"
# An order may hold each scene in several forms. The first of these that it has is used.
_FORMS = r"Analytic(?:MS)?_SR", r"Analytic(?:MS)?", "pansharpened", "Visual"
_IMAGE = re.compile(
    rf"((?:.*/)?\d{{8}}_\w+?_)({'|'.join(_FORMS)})(?!\w*udm)\w*\.tiff?|((?:.*/)?composite)\.tiff?",
    re.I,
)


def _mask_of(entry: Entry, name: str) -> list[str]:
    match = _IMAGE.fullmatch(name)
    return entry.delivery.matching(match[1] or match[3], r"\w*udm2\w*\.tiff?") if match else []


def recognise(entry: Entry) -> str | None:
    """All scenes of an order are one guide. An image that has no mask is an ordinary file."""
    if not (match := _IMAGE.fullmatch(entry.name)):
        return None
    return NAME if (match[2] and not entry.named) or _mask_of(entry, entry.name) else None


def read(entry: Entry) -> Product:
    if entry.named:
        return Product(_image(entry, entry.name))
    matches = list(filter(None, map(_IMAGE.fullmatch, entry.delivery.names)))
    by_form = ([m[0] for m in matches if re.fullmatch(f, m[2] or "", re.I)] for f in (*_FORMS, ""))
    images = [_image(entry, name) for name in next(filter(None, by_form))]
    return Product(images[0], guide_files=tuple(images))


def _image(entry: Entry, name: str) -> Raster:
    image, *masks = (
        entry.open_image(entry.delivery.file(one)) for one in (name, *_mask_of(entry, name)[:1])
    )
    # Named bands say that two scenes on the same ground are no further bands.
    bands = tuple(replace(b, name=b.name or f"Planet {n}") for n, b in enumerate(image.bands, 1))
    bands = image.bands if entry.named else bands
    return replace(image, bands=bands, masks=tuple(map(hidden_ground, masks)))
