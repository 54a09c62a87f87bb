"""ENVI rasters: a text header, and the raw pixels beside it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster, check_size
from rhopnn_scenes.io.envi_georeferencing import read_georeferencing
from rhopnn_scenes.io.envi_header import Header, either_case
from rhopnn_scenes.io.provenance import ALL_TAGS
from rhopnn_scenes.io.readers.gdal_bands import read_aux_xml
from rhopnn_scenes.io.spectral import merged
from rhopnn_scenes.io.times import stated_time

_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".sli")
_PICTURE_SUFFIXES = (".tif", ".tiff", ".jp2")


def _files_beside(header: Path, suffixes: Sequence[str]) -> list[Path]:
    base = header.with_suffix("")
    paths = (path for suffix in suffixes for path in either_case(base, suffix))
    return list({path.resolve(): path for path in paths if path.is_file()}.values())


def data_file(header: Path) -> Path:
    """The pixels that a header describes: raw ones, or else a picture that has its own format."""
    found = _files_beside(header, _DATA_SUFFIXES) or _files_beside(header, _PICTURE_SUFFIXES)
    found = found or _of_the_stated_size(header)
    if len(found) != 1:
        problem = "several data files" if found else "no data file"
        raise InputError(f"{header}: has {problem} beside it; name the data file instead")
    return found[0]


def _of_the_stated_size(path: Path) -> list[Path]:
    """ENVI lets a data file have any extension."""
    with reading(path, "an ENVI header"):
        header = Header.read(path)
    if not {"bands", "lines", "samples", "data type"} <= set(header.fields):
        return []
    size = header.storage().size
    beside = (file for file in path.parent.iterdir() if file.stem == path.stem and file != path)
    return [file for file in beside if file.is_file() and file.stat().st_size == size]


def with_sidecar_header(raster: Raster, path: Path, header_path: Path) -> Raster:
    """ENVI keeps what a TIFF or a JPEG 2000 file cannot hold in a header beside it."""
    with reading(header_path, "an ENVI header"):
        header = Header.read(header_path)
    others = [
        file for file in _files_beside(header_path, _DATA_SUFFIXES) if not file.samefile(path)
    ]
    if "RHOPNN" in raster.tags or (
        others and "envi" in header.fields.get("file type", "envi").lower()
    ):
        return raster
    sizes = [header.whole(key, 0) for key in ("bands", "lines", "samples")]
    if sizes[0] not in (raster.count, raster.count + 1) or tuple(sizes[1:]) not in (
        raster.shape,
        (0, 0),
    ):
        warn(f"{header_path} describes an image of another size than {path}, and was not used")
        return raster
    nodata = header.numbers("data ignore value", 1) if raster.declared_nodata is None else None
    located = raster.transform or raster.gcps or raster.rpcs
    return replace(
        raster,
        bands=merged(raster.bands, header.bands(sizes[0])[: raster.count]),
        nodata=nodata[0] if nodata else raster.nodata,
        files=(*raster.files, header_path),
        time=raster.time or stated_time(header.fields),
        reflectance_factor=header.reflectance_factor(),
        **({} if located else read_georeferencing(header)),
    )


def open_envi(data: Path, header_path: Path) -> Raster:
    with reading(header_path, "an ENVI header"):
        header = Header.read(header_path)
        sizes = count, height, width = [header.whole(key) for key in ("bands", "lines", "samples")]
        check_size(header_path, count, (height, width))
        located = read_georeferencing(header)
    if header.whole("file compression", 0):
        raise InputError(f"{data}: is compressed; gunzip it and remove `file compression`")
    (stored, start, strides, needed), actual = header.storage(), data.stat().st_size
    if actual < needed:
        raise InputError(
            f"{data}: is truncated: its header calls for {needed} bytes, not {actual}; "
            "copy it again, or mend the header"
        )
    if actual > needed:
        warn(f"{data} has {actual} bytes, but its header describes only {needed}; check the header")
    dtype = stored.newbyteorder("=")

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        cube = np.ndarray(sizes, stored, np.memmap(data, np.uint8, "r").data, start, strides)
        return np.array(cube[(list(indexes), *window)], dtype, order="C")

    tags = {
        tag: unquote("".join(header.fields.get(tag.lower().replace("_", " "), "").split()))
        for tag in ALL_TAGS
    }
    bands, kept_nodata = read_aux_xml(data, header.bands(count))
    nodata = header.numbers("data ignore value", 1)
    return Raster(
        str(data),
        (height, width),
        dtype,
        bands,
        read,
        nodata=nodata[0] if nodata else kept_nodata,
        **located,
        files=(data, header_path),
        time=stated_time(header.fields),
        reflectance_factor=header.reflectance_factor(),
        tags={name: text for name, text in tags.items() if text},
    )
