"""Wavelengths and the rest of a band's description, however a file gives them."""

import math
import re
from collections.abc import Sequence
from dataclasses import fields, replace

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Band

_NANOMETRES_PER = {
    1.0: ("nm", "nanometer", "nanometre"),
    1e3: ("um", "µm", "μm", "micron", "micrometer", "micrometre"),
    1e6: ("mm", "millimeter", "millimetre"),
    1e7: ("cm", "centimeter", "centimetre"),
    1e9: ("m", "meter", "metre"),
    0.1: ("angstrom",),
}
_NO_UNIT = ("", "unknown", "none", "<unspecified>", "1")
SHORTEST_NM, LONGEST_NM = 200, 20_000  # no imaging spectrometer works beyond these
_NUMBER = r"(\d+(?:\.\d+)?)"
_IN_NAME = re.compile(
    rf"(?:(?<![\w.]){_NUMBER}\s*(?:nm|[uµμ]m)?\s*(?:-|–|to|\.\.)\s*)?{_NUMBER}[\s_]*"
    r"(nanomet(?:er|re)s?|micromet(?:er|re)s?|microns?|nm|[uµμ]m)(?![a-z])",
    re.I,
)
_BARE = re.compile(
    rf"\s*(?:(?:wave\w*?|wv?l|lambda)[\s_=:]*)?(?:{_NUMBER}\s*[-–]\s*)?{_NUMBER}\s*", re.I
)
_COUNTING = re.compile(r"\W*(band|b|layer|channel|ch)[\s_#]*\d+\W*$", re.I)
Lengths = list[float | None]


def number(name: object, field: str, text: object) -> float:
    try:
        return float(str(text).strip().strip("\"'").replace("−", "-"))
    except ValueError:
        raise InputError(
            f"{name}: {field} has the value {text!r}, which is not a number; "
            "mend it, with a point for decimals"
        ) from None


def in_nanometres(
    name: object,
    wavelengths: Sequence[float | None],
    fwhms: Sequence[float | None],
    unit: str | None,
) -> tuple[Lengths, Lengths]:
    """Without a unit, values under 100 are micrometres: no sensor works at 100 nm."""
    known = [value for value in wavelengths if value and math.isfinite(value)]
    word = (unit or "").strip().strip("\"'").lower().removesuffix("s")
    factor = next((f for f, words in _NANOMETRES_PER.items() if word in words), None)
    if known and (word == "index" or are_band_numbers(known, bool(factor))):
        warn(f"{name}: its wavelengths are only band numbers, and were left out")
        factor = None
    elif factor is None and word in _NO_UNIT:
        factor = 1e3 if known and max(known) < 100 else 1.0
    elif factor is None and known:
        warn(f"{name}: wavelengths in {unit!r} are not lengths, and were left out")
    elif known and factor in (1, 1e3) and (max(known) < 20 if factor == 1 else min(known) > 200):
        factor, meant = (1e3, "micrometres") if factor == 1 else (1.0, "nanometres")
        warn(f"{name}: its wavelengths cannot be in {unit!r}, and were read as {meant}")

    def convert(values: Sequence[float | None]) -> Lengths:
        return [
            round(value * factor, 6) if factor and value and 0 < value < math.inf else None
            for value in values
        ]

    return convert(wavelengths), convert(fwhms)


def are_band_numbers(values: Sequence[float], has_unit: bool = False) -> bool:
    if not all(float(value).is_integer() for value in values):
        return False
    counting = list(values) == list(range(1, len(values) + 1)) and len(values) > 1
    return counting if has_unit else min(values) < SHORTEST_NM


def with_wavelengths_from_names(name: object, bands: Sequence[Band]) -> tuple[Band, ...]:
    """Reads names such as "Band 3 (660.5 nm)" or "630-690 nm". A range means its centre."""
    if all(band.wavelength for band in bands):
        return tuple(bands)
    bare = [_BARE.fullmatch(band.name) for band in bands]
    numbers = [float(match[2]) for match in bare if match]
    usable = len(numbers) == len(bands) and _are_plausible(numbers)
    result = []
    for band, plain in zip(bands, bare, strict=True):
        match = _IN_NAME.search(band.name) or (plain if usable else None)
        if match and not band.wavelength:
            high = float(match[2])
            low = float(match[1]) if match[1] and high / 3 < float(match[1]) < high else high
            unit = match[3] if match.re is _IN_NAME else "nm" if high > 100 else "um"
            (centre,), (width,) = in_nanometres(name, [(low + high) / 2], [high - low], unit)
            band = replace(band, wavelength=centre, fwhm=band.fwhm or width)
        result.append(band)
    last = [re.findall(_NUMBER, band.name)[-1:] for band in bands if not _COUNTING.match(band.name)]
    unread = not any(band.wavelength for band in result) and len(last) == len(bands) and all(last)
    if unread and len(bands) > 1 and _are_plausible([float(text) for (text,) in last]):
        warn(
            f"{name}: band names such as {bands[0].name!r} may hold wavelengths, but have no unit "
            "and were not used; add one, as in '450 nm'"
        )
    return tuple(result)


def _are_plausible(values: Sequence[float]) -> bool:
    """Whether numbers without a unit could be wavelengths, and not a count or a list of years."""
    if are_band_numbers(values) or (
        len(values) > 1 and max(values) - min(values) == len(values) - 1
    ):
        return False
    factor = 1e3 if max(values) < 100 else 1
    return SHORTEST_NM <= min(values) * factor <= max(values) * factor <= LONGEST_NM


def merged(first: Sequence[Band], second: Sequence[Band]) -> tuple[Band, ...]:
    """Fills in from a second description whatever the first leaves out for all of its bands."""
    blank = Band()
    stated = {
        f.name for f in fields(Band) for b in first if getattr(b, f.name) != getattr(blank, f.name)
    }
    if stated & {"scale", "offset"}:  # they only make sense as a pair
        stated |= {"scale", "offset"}
    if all(_COUNTING.match(band.name) for band in first) and all(band.name for band in second):
        stated.discard("name")
    return tuple(
        replace(other, **{name: getattr(band, name) for name in stated})
        for band, other in zip(first, second, strict=True)
    )
