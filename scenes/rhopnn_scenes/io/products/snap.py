"""SNAP's own format, BEAM-DIMAP: a .dim file, which lists an ENVI file for each band."""

import posixpath
from dataclasses import replace
from xml.etree.ElementTree import Element

from rasterio import Affine
from rasterio.crs import CRS

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.products.parts.xml_metadata import read_xml
from rhopnn_scenes.io.readers.dimap import as_described, is_snaps, listed_bands, spectral_among
from rhopnn_scenes.io.readers.stacks import stack_files
from rhopnn_scenes.io.spectral import number

NAME = "SNAP"


def recognise(entry: Entry) -> str | None:
    is_dim = entry.name.lower().endswith(".dim") and is_snaps(read_xml(entry.path))
    return entry.name if is_dim else None


def read(entry: Entry) -> Product:
    root = read_xml(entry.path)
    files = {
        _index(entry, item): link.get("href", "")
        for item in root.iterfind("Data_Access/Data_File")
        for link in item.iterfind("DATA_FILE_PATH")
    }
    infos = sorted(listed_bands(root), key=lambda info: _index(entry, info))
    stored = [info for info in infos if _index(entry, info) in files]
    if not stored:
        raise InputError(f"{entry.path}: lists no stored band; save it again in SNAP")
    if virtual := [info.findtext("BAND_NAME", "") for info in infos if info not in stored]:
        warn(f"{entry.path}: {', '.join(virtual)} have no file of their own, and were left out")
    spectral = (stored[n] for n in spectral_among(entry.path, stored))
    parts = [as_described(_band(entry, files[_index(entry, x)]), [x]) for x in spectral]
    if len({part.shape for part in parts}) > 1:  # as Sentinel-2's, which only a guide may have
        return Product(parts[0], guide_files=tuple(parts))
    cube = _located(entry, root, stack_files(parts) if len(parts) > 1 else parts[0])
    return Product(replace(cube, name=str(entry.path), files=(entry.path, *cube.files)))


def _index(entry: Entry, element: Element) -> float:
    return number(entry.path, "BAND_INDEX", element.findtext("BAND_INDEX"))


def _band(entry: Entry, link: str) -> Raster:
    """If the product was renamed, its folder may have been too."""
    folder, _, base = link.replace("\\", "/").rpartition("/")
    own = f"{entry.name.rpartition('.')[0]}.data"
    for place in (posixpath.join(posixpath.dirname(entry.name), posixpath.basename(folder)), own):
        header = f"{place}/{base}"
        names = [header, f"{header.rpartition('.')[0]}.img"]
        if all(x in entry.delivery.names or (entry.delivery.path / x).is_file() for x in names):
            entry.delivery.file(names[1])  # unpacks the pixels beside their header
            return entry.open_image(entry.delivery.file(header))
    raise InputError(f"{entry.path}: {link} is missing; copy the .data folder along with the file")


def _located(entry: Entry, root: Element, cube: Raster) -> Raster:
    wkt = root.findtext("Coordinate_Reference_System/WKT", "").strip()
    matrix = root.findtext("Geoposition/IMAGE_TO_MODEL_TRANSFORM", "").split(",")
    if not wkt or len(matrix) != 6:
        return cube
    # Java lists a matrix column by column.
    a, d, b, e, c, f = (number(entry.path, "IMAGE_TO_MODEL_TRANSFORM", x) for x in matrix)
    return replace(cube, crs=CRS.from_wkt(wkt), transform=Affine(a, b, c, d, e, f))
