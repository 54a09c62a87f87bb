"""Writes the two XML files of a compact output.

The inner one adds up each band in floating point. The outer one, which users open, holds all the
metadata, and brings the sums into the output's type. GDAL rewrites that one with fewer digits when
a program saves statistics, so no weight stands in it.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.compact.formula import (
    GEOLOCATION,
    REMAINDERS,
    SUMS,
    VERSION,
    VERSION_TAG,
    Formula,
)
from rhopnn_scenes.io.gdal_access import gdal, open_dataset
from rhopnn_scenes.io.writers.gdal_metadata import describe, overview_factors, profile_of

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_sums(path: Path, layout: Raster, formulas: Sequence[Formula]) -> None:
    root = Element("VRTDataset", rasterXSize=str(layout.shape[1]), rasterYSize=str(layout.shape[0]))
    _add(SubElement(root, "Metadata"), "MDI", VERSION, key=VERSION_TAG)
    kind = "Float32" if np.can_cast(layout.dtype, np.float32) else "Float64"
    for number, formula in enumerate(formulas, 1):
        root.append(sum_band(number, formula, layout.shape, kind))
    _save(root, path)


def sum_band(number: int, formula: Formula, shape: Shape, kind: str) -> Element:
    band = Element("VRTRasterBand", dataType=kind, band=str(number))
    if formula.terms:  # older releases of GDAL refuse a sum of one source
        band.set("subClass", "VRTDerivedRasterBand")
        _add(band, "PixelFunctionType", "sum")
        _add(band, "SourceTransferType", kind)
    remainder = _source(band, REMAINDERS, number, resampling="lanczos")
    _add(remainder, "ScaleOffset", float(formula.offset))
    _add(remainder, "ScaleRatio", float(formula.weight))
    _rectangle(remainder, "SrcRect", formula.corner, np.divide(shape, formula.steps).tolist())
    _rectangle(remainder, "DstRect", (0, 0), shape)
    for name, weight in formula.terms:
        _add(_source(band, name, 1), "ScaleRatio", f"{weight:.9g}")
    if formula.mask:
        mask = SubElement(SubElement(band, "MaskBand"), "VRTRasterBand", dataType="Byte")
        _source(mask, formula.mask, 1, "SimpleSource")
    return band


def write_cube(path: Path, layout: Raster, formulas: Sequence[Formula], folder: str) -> None:
    """`folder` is the name of the one beside `path` that holds the parts."""
    tags = {**layout.tags, VERSION_TAG: str(VERSION)}
    with gdal(), open_dataset(path, "w", driver="VRT", **profile_of(layout)) as dataset:
        describe(dataset, replace(layout, tags=tags), f"{folder}/{GEOLOCATION}")
    root = ElementTree.fromstring(_NOT_IN_XML.sub("", path.read_text("utf-8", "replace")))
    for system in root.findall("SRS") if layout.gcps and not layout.transform else ():
        root.remove(system)  # it is the control points', and would place the pixels on a map
    for number, (band, formula) in enumerate(
        zip(root.findall("VRTRasterBand"), formulas, strict=True), 1
    ):
        source = _source(band, f"{folder}/{SUMS}", number)
        for name in ("SrcRect", "DstRect"):
            _rectangle(source, name, (0, 0), layout.shape)
        if knots := limiting_table(Encoding(layout.dtype, layout.nodata, formula.floor)):
            _add(source, "LUT", ",".join(f"{given:.17g}:{kept:.17g}" for given, kept in knots))
        if formula.mask:
            _add(source, "UseMaskBand", "true")
    factors = " ".join(map(str, overview_factors(layout.shape)))
    _add(root, "OverviewList", factors, resampling="nearest")
    _save(root, path)


def limiting_table(encoding: Encoding) -> list[tuple[float, float]]:
    """A lookup table that does what the encoding does: it clips, and steps around nodata."""
    (low, high), nodata = encoding.limits, encoding.nodata
    if encoding.dtype.kind == "f" and encoding.floor == -math.inf:
        return []
    if nodata is None or not low <= nodata <= high:
        return [(low, low), (high, high)]
    below, above = encoding.beside_nodata
    before = [(low, low), (below, below), (nodata, below)] if below < nodata else []
    after = [(nodata, above), (above, above), (high, high)] if above > nodata else []
    return before + after if before and after else before[:-1] + after[1:]


def _add(parent: Element, tag: str, text: object, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = str(text)


def _source(
    band: Element, file: str, number: int, tag: str = "ComplexSource", **attributes: str
) -> Element:
    source = SubElement(band, tag, attributes)
    _add(source, "SourceFilename", file, relativeToVRT="1")
    _add(source, "SourceBand", number)
    return source


def _rectangle(source: Element, tag: str, corner: Sequence[float], size: Sequence[float]) -> None:
    values = zip(("yOff", "xOff", "ySize", "xSize"), (*corner, *size), strict=True)
    SubElement(source, tag, {name: f"{value:.15g}" for name, value in values})


def _save(root: Element, path: Path) -> None:
    for element in root:
        element.tail = "\n"
    path.write_text(ElementTree.tostring(root, "unicode") + "\n", "utf-8")
