"""Finds a labelled array's wavelengths, scales and other band metadata."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Band
from rhopnn_scenes.io.readers.labelled.variables import Collection, Variable
from rhopnn_scenes.io.spectral import are_band_numbers, in_nanometres

WAVELENGTHS = re.compile(
    r"(?!good|.*(fwhm|width|bounds|bnds|unit))\w*(wave\w*|wv?l|lambda)(_nm|_um)?"
)
_WIDTHS, _GOOD = (
    re.compile(r"\w*fwhm\w*|band_?widths?|\w*bandpass"),
    re.compile(r"bbl|good_(wavelengths|bands)"),
)


def listed_along(
    pattern: re.Pattern[str], cube: Variable, others: Collection, axis: int
) -> tuple[list[float], str] | None:
    """Numbers along an axis whose name matches, from a variable or an attribute, and their unit."""
    dim, count = cube.dims[axis], cube.shape[axis]
    for key, variable in sorted(others.variables.items(), key=lambda item: dim not in item[1].dims):
        names = key.lower(), str(variable.attrs.get("standard_name", "")).lower()
        along = dim in variable.dims or not (dim and set(variable.dims) & set(cube.dims))
        fits = along and np.prod(variable.shape) == count == max(variable.shape, default=1)
        if fits and variable.dtype.kind in "iufb" and any(map(pattern.fullmatch, names)):
            unit = variable.attrs.get("units") or variable.attrs.get("Units") or _unit(cube, others)
            return variable.values().ravel().tolist(), str(unit)
    return _attribute(pattern, cube, others, count)


def _attribute(
    pattern: re.Pattern[str], cube: Variable, others: Collection, count: int
) -> tuple[list[float], str] | None:
    for key, value in (*cube.attrs.items(), *others.attrs.items()):
        if pattern.fullmatch(key.lower()):
            items = re.split(r"[\s,]+", value.strip("{}[] ")) if isinstance(value, str) else value
            with suppress(ValueError):
                if len(numbers := np.ravel(np.array(items, float))) == count:
                    return numbers.tolist(), _unit(cube, others)
    return None


def _unit(cube: Variable, others: Collection) -> str:
    attrs = {**others.attrs, **cube.attrs}
    return str(attrs.get("wavelength_units") or attrs.get("wavelength_unit") or "")


def _own_number(others: Collection) -> np.ndarray:
    """That of an image which was one band of a cube, or else 0."""
    band = others.variables.get("band")
    return np.ravel(band.read(()) if band and not band.shape else 0)


def describe(name: str, cube: Variable, others: Collection, axis: int | None) -> tuple[Band, ...]:
    count, attrs = 1 if axis is None else cube.shape[axis], cube.attrs
    found = [
        _attribute(pattern, cube, others, 1)
        if axis is None
        else listed_along(pattern, cube, others, axis)
        for pattern in (WAVELENGTHS, _WIDTHS, _GOOD)
    ]
    coordinate = others.variables.get(cube.dims[axis]) if axis is not None else None
    labels: Any = attrs.get("long_name", ())
    if coordinate and coordinate.dtype.kind in "iuf" and not found[0]:
        values, unit = coordinate.values().tolist(), str(coordinate.attrs.get("units", ""))
        found[0] = None if are_band_numbers(values, bool(unit)) else (values, unit)
    elif coordinate and coordinate.dtype.kind in "OSU":
        labels = [
            x.decode() if isinstance(x, bytes) else str(x) for x in coordinate.read((slice(None),))
        ]
    if (
        not found[0]
        and (unused := [k for k in (*others.variables, *attrs) if WAVELENGTHS.fullmatch(k.lower())])
        and count > 1
    ):
        warn(f"{name}: {unused[0]!r} does not fit its {count} bands, so is not used")
    centres, widths, good = (item[0] if item else [None] * count for item in found)
    wavelengths, fwhms = in_nanometres(name, centres, widths, found[0][1] if found[0] else "")

    def each(keys: Sequence[str], default: Any) -> list[Any]:
        value = np.ravel(next((attrs[key] for key in keys if key in attrs), default))
        if len(value) == count or len(set(value.tolist())) < 2:
            return np.resize(value, count).tolist()
        # Choosing bands leaves the attributes as they were, but the band numbers say which.
        numbers = coordinate.read((slice(None),)) if coordinate else _own_number(others)
        if numbers.dtype.kind in "iu" and 1 <= numbers.min() <= numbers.max() <= len(value):
            return value[numbers - 1].tolist()
        raise InputError(
            f"{name}: its attribute {keys[0]!r} lists {len(value)} values for {count} bands; "
            "correct it, or delete it"
        )

    names = list(labels) if not isinstance(labels, str) and len(labels) == count else [""] * count
    scales, offsets = each(("scales", "scale_factor"), 1.0), each(("offsets", "add_offset"), 0.0)
    along = [others.variables.get(key) for key in ("scale", "offset")]
    if "scales" in attrs and all(one and one.shape == (count,) for one in along):
        # As `rhopnn.open` gives them. These follow the bands into any order.
        scales, offsets = (one.values().tolist() for one in along if one)
    units, flags = each(("units", "Units"), ""), [flag != 0 for flag in good]
    return tuple(
        map(Band, wavelengths, fwhms, scales, offsets, map(str, names), map(str, units), flags)
    )
