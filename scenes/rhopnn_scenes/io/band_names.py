"""What a band's name says of it."""

import re

# STAC's common names, as odc-stac and others use them, from the shortest wavelength.
COMMON = (
    "coastal", "blue", "green", "yellow", "pan", "red", "rededge", "nir", "cirrus", "swir",
)  # fmt: skip
_COMMON = re.compile(rf"({'|'.join(COMMON)})_?(\d*)", re.I)
_NUMBERED = re.compile(r"(?:\w*_)?B(\d{1,3})(A?)", re.I)
_QUALITY = re.compile(
    r"(.*_)?(b?qa\d*|scl|msk|aot|wvp|tci|udm\d?|cl[mp]|cld|snw|(f|data)?mask|quality|flags?)(_.*)?",
    re.I,
)
_GEOMETRY = re.compile(
    r"azimuth|zenith|angle|satellite_view|incidence|elevation|(?<![a-z])[sv][az]a(?![a-z])", re.I
)
_IN_FILE_NAME = re.compile(
    r"(?<![a-z])(B\d{1,3}A?(?![a-z\d])|(?:SCL|B?QA(?:\d+|_PIXEL)?)(?=(?:_\d+m)?\.\w+$))", re.I
)


def band_in_file_name(path: str) -> str:
    """Such as B04 from T33TUL_B04_10m.jp2, or "" if there is none. Beside it, a shorter B1 would be
    a map's grid cell."""
    found = _IN_FILE_NAME.findall(re.split(r"[/\\]", path)[-1])
    return str(max(reversed(found), key=len, default=""))


def is_geometry(name: str) -> bool:
    """Whether it holds angles or heights."""
    return bool(_GEOMETRY.search(name))


def is_quality(name: str) -> bool:
    """Whether it holds flags, classes or the like, and no brightness of its own."""
    return bool(_QUALITY.fullmatch(name))


def spectral_order(name: str) -> tuple[int, int, str] | None:
    """Sorts names such as B02, B8A and SR_B4, or such as red and nir08. None for any other."""
    if match := _NUMBERED.fullmatch(name):
        return -1, int(match[1]), match[2].upper()
    if match := _COMMON.fullmatch(name):
        return COMMON.index(match[1].lower()), int(match[2] or 0), ""
    return None
