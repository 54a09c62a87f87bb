"""ENVI rasters. GDAL rejects or misreads many headers as people save them, so it only gets the
cleaned georeferencing fields."""

import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from rasterio import Affine
from rasterio.crs import CRS
from rasterio.io import MemoryFile

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_runtime.image.raster import Band, Raster, check_size
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.io.readers.gdal import gdal, open_dataset
from rhopnn_runtime.io.readers.spectral import in_nanometres, number
from rhopnn_runtime.text import decode, one_line

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
GEO_FIELDS = ("map info", "projection info", "coordinate system string")
_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".sli")
_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}  # of (band, row, column), as stored
_LARGEST_HEADER = 16 << 20
_FIELD = re.compile(r"^([^=\n]+)=[^\S\n]*(?:\s*\{([^}]*)(\}?)|([^\n]*))", re.M)


def _either_case(path: Path, suffix: str) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in (suffix, suffix.upper())]


def find_header(path: Path) -> Path | None:
    """The ENVI header that a path names or belongs to."""
    if path.suffix.lower() == ".hdr":
        return path
    with path.open("rb") as file:
        if (
            file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
            and "tif" in path.suffix.lower()
        ):
            return None  # ENVI leaves headers beside TIFFs too
    candidates = _either_case(path, ".hdr")
    if path.suffix.lower() not in (".vrt", ".jp2", ".png", ".jpg", ".nc"):
        candidates += _either_case(path.with_suffix(""), ".hdr")
    for header in filter(Path.is_file, candidates):
        with header.open("rb") as file:
            if re.search(r"^\s*ENVI", decode(file.read(1024)), re.I | re.M):
                return header
    return None


def parse_header(name: object, text: str) -> dict[str, str]:
    """Fields by lower-case name, without their braces."""
    text = re.sub(r"^[^\S\n]*;.*$", "", text, flags=re.M)
    text = re.sub("[\u200b-\u200f\ufeff]", "", text)  # invisible, and left by pasting
    if stray := re.search(r"^[^\S\n]*(\w[\w ]*?)[ :]*\{", _FIELD.sub("", text), re.M):
        raise InputError(f"{name}: the field {stray[1]!r} lacks its equals sign")
    fields: dict[str, str] = {}
    for match in _FIELD.finditer(text):
        key = " ".join(match[1].lower().replace("_", " ").split())
        if not key.isprintable():
            raise InputError(f"{name}: the field name {key!r} holds control characters")
        if match[2] is not None and (not match[3] or re.search(r"\n[\w ]+=\s*\{", match[2])):
            raise InputError(f"{name}: the braces of {key!r} are never closed")
        value = one_line(match[4].split(" ;")[0] if match[2] is None else match[2])
        if fields.setdefault(key, value) != value and key != "description":
            raise InputError(f"{name}: {key!r} is given twice, with different values")
    return fields


class _Header:
    def __init__(self, path: Path) -> None:
        self.path = path
        if path.stat().st_size > _LARGEST_HEADER:
            raise InputError(f"{path}: is too large for an ENVI header")
        self.fields = parse_header(path, decode(path.read_bytes()))

    def whole(self, key: str, default: int | None = None) -> int:
        if key not in self.fields and default is not None:
            return default
        if key not in self.fields:
            raise InputError(f"{self.path}: the ENVI header has no {key!r} field")
        value = number(self.path, key, self.fields[key])
        if not (value >= 0 and value.is_integer()):
            raise InputError(f"{self.path}: {key} is {self.fields[key]}, not a whole number")
        return int(value)

    def items(self, key: str) -> list[str]:
        text = self.fields.get(key, "").strip(", ")
        return [item.strip() for item in text.split(",")] if text else []

    def numbers(self, key: str, count: int) -> list[float] | None:
        items = self.items(key)
        items = items[0].split() if len(items) == 1 else items
        if items and len(items) != count:
            raise InputError(
                f"{self.path}: {key} lists {len(items)} values for {count} bands; separate them "
                "with commas, and write decimals with a point"
            )
        return [number(self.path, key, item) for item in items] or None

    def bands(self, count: int) -> tuple[Band, ...]:
        blank, ones = [None] * count, [1.0] * count
        wavelengths, fwhms = in_nanometres(
            self.path,
            self.numbers("wavelength", count) or blank,
            self.numbers("fwhm", count) or blank,
            self.fields.get("wavelength units") or self.fields.get("wavelength unit"),
        )
        scales = self.numbers("data gain values", count)
        if not scales and (factor := self.numbers("reflectance scale factor", 1)) and factor[0]:
            scales = [1 / factor[0]] * count
        offsets = self.numbers("data offset values", count) or [0.0] * count
        names = names if len(names := self.items("band names")) == count else [""] * count
        good = [flag != 0 for flag in self.numbers("bbl", count) or ones]
        units = [self.fields.get("data units", "")] * count
        return tuple(map(Band, wavelengths, fwhms, scales or ones, offsets, names, units, good))

    def dtype(self) -> np.dtype:
        code = self.whole("data type")
        if code not in DATA_TYPES:
            raise InputError(f"{self.path}: data type {code} is not an integer or a real type")
        if "byte order" not in self.fields and code != 1:
            warn(f"{self.path} gives no byte order; assuming little-endian")
        if (order := self.whole("byte order", 0)) > 1:
            raise InputError(f"{self.path}: byte order is {order}, not 0 or 1")
        return np.dtype("<>"[order] + DATA_TYPES[code])

    def georeferencing(self) -> tuple[CRS | None, Affine | None]:
        if not self.fields.get("map info"):
            return None, None
        items = self.items("map info")
        if len(items) < 7 or not all([number(self.path, "map info", i) for i in items[1:7]][4:]):
            raise InputError(f"{self.path}: map info gives no pixel size")
        lines = [f"{key} = {{{self.fields[key]}}}\n" for key in GEO_FIELDS if key in self.fields]
        stub = "ENVI\nsamples = 2\nlines = 1\nbands = 1\ndata type = 1\n" + "".join(lines)
        with gdal(), MemoryFile(b"\0\0", filename="stub") as data:
            folder = data.name.split("/")[-2]
            header = MemoryFile(stub.encode(), dirname=folder, filename="stub.hdr")
            with header, open_dataset(data.name, driver="ENVI") as source:
                crs = source.crs if source.crs and "LOCAL_CS" not in source.crs.wkt else None
                return crs, source.transform if crs or abs(source.transform.a) != 1 else None


def _data_file(header: Path) -> Path:
    base = header.with_suffix("")
    found = {
        path.resolve(): path
        for suffix in _DATA_SUFFIXES
        for path in _either_case(base, suffix)
        if path.is_file()
    }
    if len(found) != 1:
        problem = "several data files" if found else "no data file"
        raise InputError(f"{header}: has {problem} beside it; name the data file instead")
    return found.popitem()[1]


def open_envi(path: Path, header_path: Path) -> Raster:
    with reading(header_path, "an ENVI header"):
        header = _Header(header_path)
        sizes = count, height, width = [header.whole(key) for key in ("bands", "lines", "samples")]
        check_size(header_path, count, (height, width))
        crs, transform = header.georeferencing()
    data = _data_file(header_path) if path == header_path else path
    interleave = header.fields.get("interleave", "bsq" if count == 1 else "").strip("\"'").lower()
    if interleave not in _AXES:
        raise InputError(f"{header_path}: interleave must be bsq, bil or bip, not {interleave!r}")
    if header.whole("file compression", 0):
        raise InputError(f"{data}: is compressed; gunzip it and remove `file compression`")
    stored, start, axes = header.dtype(), header.whole("header offset", 0), _AXES[interleave]
    needed, actual = start + count * height * width * stored.itemsize, data.stat().st_size
    if actual < needed:
        raise InputError(f"{data}: is truncated: its header calls for {needed} bytes, not {actual}")
    if actual > needed:
        warn(f"{data} has {actual} bytes, but its header describes only {needed}; check the header")
    dtype = stored.newbyteorder("=")

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        mapped = np.memmap(data, stored, "r", start, tuple(sizes[axis] for axis in axes))
        return np.array(
            mapped.transpose(np.argsort(axes))[(list(indexes), *window)], dtype, order="C"
        )

    nodata = header.numbers("data ignore value", 1)
    return Raster(
        str(path),
        (height, width),
        dtype,
        header.bands(count),
        read,
        nodata=nodata[0] if nodata else None,
        crs=crs,
        transform=transform,
        files=(data, header_path),
        tags={"RHOPNN": unquote(header.fields["rhopnn"])} if "rhopnn" in header.fields else {},
    )
