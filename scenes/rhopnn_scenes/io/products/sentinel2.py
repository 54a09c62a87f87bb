"""Sentinel-2 L1C and L2A as a guide: the bands at 10 m and 20 m, without the radiometric offset
that processing baseline 04.00 added."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Band, Product, Raster, stacked
from rhopnn_scenes.io.products.parts.delivery import Delivery
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.products.parts.xml_metadata import read_xml
from rhopnn_scenes.io.readers.gdal import open_gdal
from rhopnn_scenes.io.spectral import number

NAME = "Sentinel-2"
METADATA = ("mtd_msil1c.xml", "mtd_msil2a.xml")
# In the order of the metadata's band_id: the name, metres a pixel, and the nominal centre in nm.
_BANDS = {
    "01": (60, 443), "02": (10, 490), "03": (10, 560), "04": (10, 665), "05": (20, 705),
    "06": (20, 740), "07": (20, 783), "08": (10, 842), "8A": (20, 865), "09": (60, 945),
    "10": (60, 1375), "11": (20, 1610), "12": (20, 2190),
}  # fmt: skip
_BAND_FILE = re.compile(
    r"(?:^|/)IMG_DATA/(?:.*/)?[^/]*B(\d\d|8A)(?:_(\d\d)m)?\.(?:jp2|tiff?)$", re.I
)
_CLASSES_FILE = re.compile(r"(?:^|/)IMG_DATA/(?:.*/)?[^/]*SCL_20m\.(?:jp2|tiff?)$", re.I)
# Of L2A's scene classes (Sen2Cor's product definition): defective, cloud shadow, and cloud of
# medium and of high probability. The ground shows through class 10, thin cirrus.
_HIDDEN = 1, 3, 8, 9
_NODATA, _SATURATED = 0, 65535


def recognise(entry: Entry) -> str | None:
    is_band = entry.named and _metadata_above(entry.path)
    return entry.name if is_band or entry.base_name.lower() in METADATA else None


def read(entry: Entry) -> Product:
    if entry.named and (xml := _metadata_above(entry.path)):
        return Product(_one_band(entry.path, xml))
    bands = _all_bands(Delivery(entry.path.parent) if entry.named else entry.delivery, entry.name)
    finest = stacked([band for band in bands if band.shape == bands[0].shape])
    return Product(finest, guide_files=tuple(bands))


def _all_bands(delivery: Delivery, metadata: str) -> list[Raster]:
    """Each band at its own resolution, the finest first."""
    xml, files = delivery.file(metadata), dict[str, str]()
    # A band that was converted to a GeoTIFF beside its original is not a second tile.
    originals = [name for name in delivery.ending(".jp2") if _BAND_FILE.search(name)]
    for name in originals or delivery.names:
        match = _BAND_FILE.search(name)
        if match and (band := match[1].upper()) in _BANDS:
            metres = _BANDS[band][0]
            if (
                metres <= 20
                and int(match[2] or metres) == metres
                and files.setdefault(band, name) != name
            ):
                raise InputError(
                    f"{delivery.path}: holds several tiles; name one tile's band files"
                )
    if not files:
        raise InputError(
            f"{delivery.path}: has no bands under IMG_DATA; download the whole product"
        )
    root, classes = read_xml(xml), [name for name in delivery.names if _CLASSES_FILE.search(name)]
    masks = _masks([delivery.file(name) for name in classes[:1]])
    return [
        replace(_band(delivery.file(files[band]), band, xml, root), masks=masks)
        for band in sorted(files, key=_BANDS.__getitem__)
    ]


def _masks(files: Iterable[Path]) -> tuple[Raster, ...]:
    return tuple(hidden_classes(open_gdal(str(file))) for file in files)


def hidden_classes(scene_classes: Raster, hiding: Sequence[int] = _HIDDEN) -> Raster:
    return scene_classes.as_mask(lambda classes: np.isin(classes, hiding))


def _metadata_above(path: Path) -> Path | None:
    """The metadata of a band file that still lies in its product."""
    match = _BAND_FILE.search(path.absolute().as_posix())
    if not (match and match[1].upper() in _BANDS):
        return None
    places = (
        folder / name.upper().replace(".XML", ".xml")
        for folder in list(path.absolute().parents)[:5]
        for name in METADATA
    )
    return next(filter(Path.is_file, places), None)


def _one_band(path: Path, xml: Path) -> Raster:
    match = _BAND_FILE.search(path.absolute().as_posix())
    assert match
    beside = sorted(path.absolute().parents[1].glob("R20m/*"))
    masks = _masks(file for file in beside if _CLASSES_FILE.search(file.as_posix()))
    return replace(_band(path, match[1].upper(), xml, read_xml(xml)), masks=masks)


def _band(path: Path, name: str, xml: Path, root: Element) -> Raster:
    stored, band_id = open_gdal(str(path)), list(_BANDS).index(name)
    offsets = (
        root.findtext(f".//{kind}_ADD_OFFSET[@band_id='{band_id}']") for kind in ("BOA", "RADIO")
    )
    offset = number(xml, "the offset", next(filter(None, offsets), 0))
    steps = root.findtext(".//BOA_QUANTIFICATION_VALUE") or root.findtext(".//QUANTIFICATION_VALUE")
    scale = 1 / (number(xml, "the quantification value", steps or 10_000) or 1)

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        counts, valid = stored.read(indexes, window)
        valid &= (counts != _NODATA) & (counts != _SATURATED)
        return np.ma.MaskedArray(counts.astype(np.float32) + np.float32(offset), ~valid)

    band = Band(float(_BANDS[name][1]), None, scale, 0.0, f"B{name}")
    dtype, files = np.dtype(np.float32), (*stored.files, xml)
    return replace(stored, reader=read, dtype=dtype, bands=(band,), fill=np.nan, files=files)
