"""Finds the formulas in a compact output's XML."""

import math
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.compact.documents import limiting_table, sum_band
from rhopnn_scenes.io.compact.formula import SUMS, VERSION, VERSION_TAG, Formula

_PLAIN_SOURCE = {"SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect", "LUT"}


class Contents(NamedTuple):
    folder: Path
    formulas: list[Formula]


def parts_folder(path: Path) -> Path | None:
    """The folder beside a compact output that holds its parts. None for any other file."""
    try:
        root = ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError):
        return None
    names = {source.text or "" for source in root.iterfind("VRTRasterBand/*/SourceFilename")}
    if len(names) != 1 or root.find(f"Metadata/MDI[@key='{VERSION_TAG}']") is None:
        return None
    *folders, name = PurePosixPath(names.pop()).parts or ("",)
    is_ours = name == SUMS and len(folders) == 1 and ".parts-" in folders[0]
    return path.with_name(folders[0]) if is_ours else None


def read_contents(path: Path, folder: Path, header: Raster) -> Contents | None:
    """None if the files are of a later version, or were edited so that they compute something
    else. GDAL can still read those."""
    outer, inner = (ElementTree.parse(file).getroot() for file in (path, folder / SUMS))
    size = tuple(int(inner.get(name, 0)) for name in ("rasterYSize", "rasterXSize"))
    if inner.findtext(f"Metadata/MDI[@key='{VERSION_TAG}']") != str(VERSION):
        return None
    bands, sums = outer.findall("VRTRasterBand"), inner.findall("VRTRasterBand")
    if (len(bands), len(sums), size) != (header.count, header.count, header.shape):
        return None
    try:
        pairs = enumerate(zip(bands, sums, strict=True), 1)
        return Contents(folder, [_formula(number, *pair, header) for number, pair in pairs])
    except (ValueError, KeyError, IndexError):
        return None


def _formula(number: int, band: Element, summed: Element, header: Raster) -> Formula:
    """Raises ValueError unless writing the formula again would give the same band."""
    (source,) = (child for child in band if child.tag.endswith("Source"))
    remainder, *terms = summed.findall("ComplexSource")
    table = [float(x) for x in source.findtext("LUT", "").replace(":", ",").split(",") if x]
    top, left, height, width = _rectangle(remainder, "SrcRect", header.shape)
    formula = Formula(
        [(_file(term), float(term.findtext("ScaleRatio", ""))) for term in terms],
        float(remainder.findtext("ScaleRatio", "")),
        float(remainder.findtext("ScaleOffset", "")),
        (top, left),
        (header.shape[0] / height, header.shape[1] / width),
        table[0] if table else -math.inf,
        next(map(_file, summed.iterfind("MaskBand/VRTRasterBand/SimpleSource")), None),
    )
    knots = limiting_table(Encoding(header.dtype, header.declared_nodata, formula.floor))
    expected = [value for knot in knots for value in knot]
    again = sum_band(number, formula, header.shape, summed.get("dataType", ""))
    if not (
        _canonical(again) == _canonical(summed)
        and (band.get("subClass"), source.findtext("SourceBand")) == (None, str(number))
        and {child.tag for child in source} - _PLAIN_SOURCE
        == ({"UseMaskBand"} if formula.mask else set())
        and all(
            _rectangle(source, tag, header.shape) == (0, 0, *header.shape)
            for tag in ("SrcRect", "DstRect")
        )
        and all(math.isclose(a, b, rel_tol=1e-5) for a, b in zip(table, expected, strict=True))
    ):
        raise ValueError("edited")
    return formula


def _file(source: Element) -> str:
    name = source.findtext("SourceFilename", "")
    if Path(name).name != name:
        raise ValueError("outside the folder")
    return name


def _rectangle(source: Element, tag: str, shape: Shape) -> tuple[float, ...]:
    if (found := source.find(tag)) is None:
        return 0, 0, *shape
    return tuple(float(found.attrib[name]) for name in ("yOff", "xOff", "ySize", "xSize"))


def _canonical(band: Element) -> list[tuple[str, str, dict[str, str]]]:
    """Without the remainder's rectangle, whose last digit does not survive being read."""
    elements = (element for element in band.iter() if element.tag != "SrcRect")
    return [(x.tag, (x.text or "").strip(), x.attrib) for x in elements]
