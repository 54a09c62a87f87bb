"""ENVI's text header. GDAL rejects or misreads many headers as people save them."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.text import one_line
from rhopnn_scenes.decoding import decode
from rhopnn_scenes.image.raster import Band
from rhopnn_scenes.io.spectral import in_nanometres, number

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_LARGEST_HEADER = 16 << 20
_FIELD = re.compile(r"^([^=\n]+)=[^\S\n]*(?:\s*\{([^}]*)(\}?)|([^\n]*))", re.M)
_WAVELENGTH_FIELDS = ("wavelength", "wavelengths", "band centers", "center wavelength")
_PLACEHOLDER = re.compile(r"|unknown|(band ?\d+,? ?)+", re.I)
# The fields that decide what the pixels mean.
_DECISIVE = {
    "samples", "lines", "bands", "header offset", "data type", "interleave", "byte order",
    "file compression", "map info", "data ignore value", "wavelength", "wavelength units", "fwhm",
    "bbl", "data gain values", "data offset values", "data reflectance gain values",
    "data reflectance offset values", "reflectance scale factor", "rpc info", "geo points",
    "good wavelengths", "major frame offsets", "minor frame offsets",
}  # fmt: skip
_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}  # of (band, row, column), as stored
_SYNTAX = str.maketrans("{},=", "()  ")


def plain(value: object) -> str:
    """Text that a header cannot take for its own syntax."""
    return one_line(str(value).translate(_SYNTAX)).lstrip("; ")


def listed(values: Iterable[object]) -> str:
    """One value a line, since GDAL cuts long lines."""
    return "{\n " + ",\n ".join(map(plain, values)) + "}"


def either_case(path: Path, suffix: str) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in (suffix, suffix.upper())]


def find_header(path: Path) -> Path | None:
    """The ENVI header that a path names, or that lies beside it."""
    if path.suffix.lower() == ".hdr":
        return path
    candidates = *either_case(path, ".hdr"), *either_case(path.with_suffix(""), ".hdr")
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
        raise InputError(
            f"{name}: the field {stray[1]!r} lacks its equals sign; mend it in a text editor"
        )
    fields: dict[str, str] = {}
    for match in _FIELD.finditer(text):
        key = " ".join(match[1].lower().replace("_", " ").split())
        if not key.isprintable():
            raise InputError(
                f"{name}: the field name {key!r} holds control characters; mend it in a text editor"
            )
        if match[2] is not None and (not match[3] or re.search(r"\n[\w ]+=\s*\{", match[2])):
            raise InputError(
                f"{name}: the braces of {key!r} are never closed; mend it in a text editor"
            )
        value = one_line(match[4].split(" ;")[0] if match[2] is None else match[2])
        fields[key] = _repeated(name, key, fields[key], value) if key in fields else value
    return fields


def _repeated(name: object, key: str, earlier: str, later: str) -> str:
    """Some tools append to a header. The later value wins, unless it would change the meaning."""
    if _PLACEHOLDER.fullmatch(later):
        return earlier
    if _PLACEHOLDER.fullmatch(earlier) or key not in _DECISIVE:
        return later
    items = [re.split(r"[\s,]+", text.strip(", ").lower()) for text in (earlier, later)]
    if len(items[0]) != len(items[1]) or not all(map(_same_item, *items)):
        raise InputError(f"{name}: {key!r} is given twice, with different values; delete one")
    return max(earlier, later, key=len)


def _same_item(a: str, b: str) -> bool:
    """Numbers may differ in spelling, or by the rounding of the shorter one's decimals."""
    try:
        x, y = float(a), float(b)
    except ValueError:
        return a.removesuffix("s") == b.removesuffix("s")
    decimals = min(len(text.partition(".")[2]) for text in (a, b))
    rounding = 0.51 * 10.0**-decimals if "e" not in a + b else 0
    close = abs(x - y) <= min(rounding, 2e-3 * abs(x)) or math.isclose(x, y, rel_tol=1e-7)
    return close or (math.isnan(x) and math.isnan(y))


class Storage(NamedTuple):
    """Where a data file has its pixels, in bytes."""

    dtype: np.dtype
    start: int
    strides: tuple[int, ...]  # to the next band, row and column
    size: int  # of the whole file


class Header:
    def __init__(self, path: Path | str, fields: dict[str, str]) -> None:
        self.path, self.fields = path, fields

    @classmethod
    def read(cls, path: Path) -> "Header":
        if path.stat().st_size > _LARGEST_HEADER:
            raise InputError(f"{path}: is too large for an ENVI header; name the right file")
        return cls(path, parse_header(path, decode(path.read_bytes(), path)))

    def whole(self, key: str, default: int | None = None) -> int:
        if key not in self.fields and default is not None:
            return default
        if key not in self.fields:
            raise InputError(
                f"{self.path}: the ENVI header has no {key!r} field; mend it in a text editor"
            )
        value = number(self.path, key, self.fields[key])
        if not (value >= 0 and value.is_integer()):
            raise InputError(
                f"{self.path}: {key} is {self.fields[key]}, not a whole number; "
                "mend it in a text editor"
            )
        return int(value)

    def items(self, key: str) -> list[str]:
        text = self.fields.get(key, "").strip(", ")
        return [item.strip() for item in text.split(",")] if text else []

    def numbers(self, key: str, count: int) -> list[float] | None:
        items = self.items(key)
        items = items[0].split() if len(items) == 1 else items
        if len(items) == 1 and key.endswith(("gain values", "offset values")):
            items *= count
        if items and len(items) != count:
            raise InputError(
                f"{self.path}: {key} lists {len(items)} values for {count} bands; separate them "
                "with commas, and write decimals with a point"
            )
        return [number(self.path, key, item) for item in items] or None

    def bands(self, count: int) -> tuple[Band, ...]:
        blank, ones = [None] * count, [1.0] * count
        listing = next((key for key in _WAVELENGTH_FIELDS if key in self.fields), "wavelength")
        wavelengths, fwhms = in_nanometres(
            self.path,
            self.numbers(listing, count) or blank,
            self.numbers("fwhm", count) or blank,
            self.fields.get("wavelength units") or self.fields.get("wavelength unit"),
        )
        names = self.items("band names")
        if names and len(names) != count:
            warn(f"{self.path}: lists {len(names)} band names for {count} bands, so none is used")
        names = names if len(names) == count else [""] * count
        lists = (self.numbers(key, count) or ones for key in ("bbl", "good wavelengths"))
        good = list(map(all, zip(*lists, strict=True)))
        units = self.items("data units")
        units = units if len(units) == count else [self.fields.get("data units", "")] * count
        return tuple(map(Band, wavelengths, fwhms, *self._scaling(count), names, units, good))

    def _scaling(self, count: int) -> tuple[list[float], list[float]]:
        """The first that the header gives of: plain gains, reflectance gains, a scale factor."""
        for kind in ("data", "data reflectance"):
            scales = self.numbers(f"{kind} gain values", count) or [1.0] * count
            offsets = self.numbers(f"{kind} offset values", count) or [0.0] * count
            if any(offsets) or set(scales) != {1}:
                break
        if set(scales) == {1} and (factor := self.reflectance_factor()):
            scales = [1 / factor] * count
        return scales, offsets

    def reflectance_factor(self) -> float | None:
        return (self.numbers("reflectance scale factor", 1) or [0])[0] or None

    def storage(self) -> Storage:
        """ENVI may put bytes before and after each frame. A minor frame is a run along the fastest
        axis, and a major frame holds the two fastest."""
        sizes = [self.whole(key) for key in ("bands", "lines", "samples")]
        interleave = self.fields.get("interleave", "bsq" * (sizes[0] == 1)).strip("\"'").lower()
        if interleave not in _AXES:
            raise InputError(f"{self.path}: interleave must be bsq, bil or bip, not {interleave!r}")
        dtype, start, strides = self.dtype(), self.whole("header offset", 0), [0, 0, 0]
        frames = self._frame_offsets("minor"), self._frame_offsets("major"), (0, 0)
        step = dtype.itemsize
        for axis, (before, after) in zip(_AXES[interleave][::-1], frames, strict=True):
            strides[axis], start = step, start + before
            step = before + sizes[axis] * step + after
        return Storage(dtype, start, tuple(strides), self.whole("header offset", 0) + step)

    def _frame_offsets(self, kind: str) -> tuple[int, int]:
        key = f"{kind} frame offsets"
        counts = self.fields.get(key, "").replace(",", " ").split() or ["0", "0"]
        if len(counts) != 2 or not all(map(str.isdecimal, counts)):
            raise InputError(
                f"{self.path}: {key} must be two counts of bytes, as in {{16, 0}}; "
                "mend it in a text editor"
            )
        return int(counts[0]), int(counts[1])

    def dtype(self) -> np.dtype:
        code = self.whole("data type")
        if code not in DATA_TYPES:
            raise InputError(
                f"{self.path}: data type {code} is not an integer or a real type; "
                "convert the image to one"
            )
        if "byte order" not in self.fields and code != 1:
            warn(f"{self.path} gives no byte order; assuming little-endian")
        if (order := self.whole("byte order", 0)) > 1:
            raise InputError(
                f"{self.path}: byte order is {order}, not 0 or 1; mend it in a text editor"
            )
        return np.dtype("<>"[order] + DATA_TYPES[code])
