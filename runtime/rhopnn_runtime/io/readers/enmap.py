"""EnMAP L1C and L2A: one image, whose wavelengths and gains are in METADATA.XML."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import RESAMPLINGS, Band, Raster
from rhopnn_runtime.io.readers.delivery import Delivery
from rhopnn_runtime.io.readers.xml_metadata import read_xml
from rhopnn_runtime.io.spectral import number

METADATA = "metadata.xml"
_IMAGE = "spectral_image"
MAIN_FILES = ("metadata", _IMAGE, f"{_IMAGE}_cog")
_PIXELS = (".tif", ".tiff", ".bsq", ".bil", ".bip", ".jp2")
_FIELDS = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
# The values that hide the ground, as in DLR's product specification (EN-PCV-ICD-2009-2). Cirrus is
# 1 where it is thin, 2 where medium and 3 where thick. The ground shows through haze and thin
# cirrus.
_QUALITY_LAYERS = {"cloud": (1,), "cloudshadow": (1,), "cirrus": (3,)}
_RADIANCE = "W m-2 sr-1 nm-1"


def enmap_prefix(name: str) -> str | None:
    """What the names of a product's files share, if `name` is its metadata or its image."""
    lower = name.lower()
    if lower.endswith(METADATA):
        return name[: -len(METADATA)]
    return name[: lower.rindex(_IMAGE)] if _IMAGE in Path(lower).name else None


def open_enmap(
    delivery: Delivery, metadata: str, opener: Callable[[Path], Raster]
) -> Raster | None:
    """None if the metadata is not EnMAP's."""
    xml = delivery.file(metadata)
    root, prefix = read_xml(xml), (enmap_prefix(metadata) or "").lower()
    listed = root.findall(".//bandCharacterisation/bandID")
    if not listed:
        return None
    files = [name for name in delivery.names if name.lower().startswith(prefix + _IMAGE)]
    images = [name for name in files if name.lower().endswith(_PIXELS)]
    if any("_vnir" in name.lower() for name in images):
        raise InputError(f"{delivery.path}: EnMAP L1B has two unaligned cubes; order L1C or L2A")
    if not images:
        raise InputError(f"{delivery.path}: has no SPECTRAL_IMAGE beside {metadata}; copy it there")
    paths = {name: delivery.file(name) for name in files}  # an ENVI image needs its header too
    image = opener(paths[images[0]])
    if len(listed) != image.count:
        raise InputError(
            f"{delivery.path}: {metadata} lists {len(listed)} bands, but the image has "
            f"{image.count}; use the product as it was delivered"
        )
    listed.sort(key=lambda band: number(xml, "a band's number", band.get("number", 0)))
    # Reflectance is signed, and has the lowest value as its background. Radiance has 0.
    signed = image.dtype.kind == "i"
    bands = tuple(
        _band(xml, *pair, "" if signed else _RADIANCE)
        for pair in zip(listed, image.bands, strict=True)
    )
    nodata = image.nodata if image.declared_nodata is not None else -32768 * signed
    stated = (root.findtext(".//imageResampling") or "").lower()  # as in Bilinear_Interpolation
    resampling = next((kind for kind in RESAMPLINGS if kind in stated), None)
    masks = tuple(_masks(delivery, prefix, opener))
    return replace(
        image,
        bands=bands,
        nodata=nodata,
        files=(*image.files, xml),
        masks=masks,
        resampling=resampling,
    )


def _masks(delivery: Delivery, prefix: str, opener: Callable[[Path], Raster]) -> Iterator[Raster]:
    for layer, values in _QUALITY_LAYERS.items():
        stems = f"{prefix}ql_quality_{layer}", f"{prefix}ql_quality_{layer}_cog"
        files = [name for name in delivery.names if name.lower().rpartition(".")[0] in stems]
        paths = [delivery.file(name) for name in files]
        for path in [path for path in paths if path.name.lower().endswith(_PIXELS)][:1]:
            yield opener(path).as_mask(partial(np.isin, test_elements=values))


def _band(xml: Path, element: Element, known: Band, unit: str) -> Band:
    wavelength, fwhm, scale, offset = (
        default if (text := element.findtext(field)) is None else number(xml, field, text)
        for field, default in zip(_FIELDS, (0, 0, known.scale, known.offset), strict=True)
    )
    return Band(wavelength or None, fwhm or None, scale, offset, known.name, unit, known.good)
