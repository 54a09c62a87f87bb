"""Wavelengths, in whichever unit a file gives them."""

import math
from collections.abc import Sequence

from rhopnn_runtime.errors import InputError, warn

_NANOMETRES_PER = {
    1.0: ("nm", "nanometer", "nanometre"),
    1e3: ("um", "µm", "μm", "micron", "micrometer", "micrometre"),
    1e6: ("mm", "millimeter", "millimetre"),
    1e7: ("cm", "centimeter", "centimetre"),
    1e9: ("m", "meter", "metre"),
    0.1: ("angstrom",),
}
Lengths = list[float | None]


def number(name: object, field: str, text: object) -> float:
    try:
        return float(str(text).strip().strip("\"'").replace("−", "-"))
    except ValueError:
        raise InputError(f"{name}: {field} has the value {text!r}, which is not a number") from None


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
    if factor is None and word in ("", "unknown", "none", "<unspecified>"):
        factor = 1e3 if known and max(known) < 100 else 1.0
    if factor is None and known:
        warn(f"{name}: wavelengths in {unit!r} are not lengths, and were left out")

    def convert(values: Sequence[float | None]) -> Lengths:
        return [
            round(value * factor, 6) if factor and value and 0 < value < math.inf else None
            for value in values
        ]

    return convert(wavelengths), convert(fwhms)
