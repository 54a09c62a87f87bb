"""DLR's layout, for EnMAP and DESIS: one image, whose bands are described in METADATA.XML."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.image.raster import RESAMPLINGS, Band, Raster
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.products.parts.xml_metadata import read_xml
from rhopnn_scenes.io.spectral import number
from rhopnn_scenes.io.times import parse_time

_PIXELS = r"(?:_cog)?\.(?:tiff?|bsq|bil|bip|jp2)"
# A copy that was renamed, such as ...SPECTRAL_IMAGE_subset.tif, is an ordinary file.
_MAIN_FILE = re.compile(rf"(.*)(?:metadata\.xml|spectral_image(?:{_PIXELS}|\.hdr))", re.I)


def prefix_of(entry: Entry, band_tag: str) -> str | None:
    """What the names of the product's files share, if its metadata lists bands under this tag."""
    match = _MAIN_FILE.fullmatch(entry.name)
    if not match:
        return None
    # A stray METADATA.XML beside another product is none, but one alone has lost its image.
    own = entry.delivery.matching(match[1], "spectral_image.*")
    others = [name for name in entry.delivery.names if not name.startswith(match[1])]
    if not (entry.named or own or not others):
        return None
    if names := entry.delivery.matching(match[1], r"metadata\.xml"):
        xml = entry.path if entry.name in names else entry.delivery.file(names[0])
        return match[1] if _listed(read_xml(xml), band_tag) else None
    return None


def _listed(root: Element, band_tag: str) -> list[Element]:
    return root.findall(f".//bandCharacterisation/{band_tag}")


def open_layer(entry: Entry, prefix: str, layer: str) -> Raster | None:
    names = entry.delivery.matching(prefix + layer, _PIXELS)
    for header in entry.delivery.matching(prefix + layer, r"(\.\w+)?\.hdr"):
        entry.delivery.file(header)  # unpacks it beside the image
    return entry.open_image(entry.delivery.file(names[0])) if names else None


def open_cube(
    entry: Entry, prefix: str, band_tag: str, fields: Sequence[str], radiance: str | None
) -> Raster:
    """`fields` are the tags of a band's centre, width, gain and offset. The unit is `radiance` if
    the image is unsigned."""
    delivery, is_metadata = entry.delivery, entry.name.lower().endswith(".xml")
    metadata = entry.name if is_metadata else delivery.matching(prefix, r"metadata\.xml")[0]
    root = read_xml(xml := delivery.file(metadata))
    is_named = entry.named and not is_metadata
    image = (
        entry.open_image(entry.path) if is_named else open_layer(entry, prefix, "spectral_image")
    )
    if image is None and delivery.matching(prefix, "spectral_image_vnir.*"):
        raise InputError(f"{delivery.path}: EnMAP L1B has two unaligned cubes; order L1C or L2A")
    if image is None:
        raise InputError(f"{delivery.path}: has no SPECTRAL_IMAGE beside {metadata}; copy it there")
    listed = _listed(root, band_tag)
    if len(listed) != image.count:
        raise InputError(
            f"{delivery.path}: {metadata} lists {len(listed)} bands, but the image has "
            f"{image.count}; use the product as it was delivered"
        )
    listed.sort(
        key=lambda b: number(xml, "a band's number", b.get("number") or b.findtext("bandNumber", 0))
    )
    # Reflectance is signed, and has the lowest value as its background. Radiance has 0.
    signed = image.dtype.kind == "i"
    unit = "" if signed else radiance or ""
    stated = (root.findtext(".//imageResampling") or "").lower()  # as in Bilinear_Interpolation
    return replace(
        image,
        bands=tuple(
            _band(xml, fields, *pair, unit) for pair in zip(listed, image.bands, strict=True)
        ),
        nodata=image.nodata if image.declared_nodata is not None else -32768 * signed,
        files=(*image.files, xml),
        time=parse_time(root.findtext(".//temporalCoverage/startTime")),
        resampling=next((kind for kind in RESAMPLINGS if kind in stated), None),
    )


def _band(xml: Path, fields: Sequence[str], element: Element, known: Band, unit: str) -> Band:
    wavelength, fwhm, scale, offset = (
        default if (text := element.findtext(field)) is None else number(xml, field, text)
        for field, default in zip(fields, (0, 0, known.scale, known.offset), strict=True)
    )
    return Band(wavelength or None, fwhm or None, scale, offset, known.name, unit, known.good)
