"""Arrays with named dimensions, coordinates and attributes, by the CF conventions.

netCDF files, HDF5 files and xarray all come through here.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.raster import Band, Raster, check_size
from rhopnn_runtime.image.sizes import ratio_from_sizes
from rhopnn_runtime.image.windows import Shape, Window, shape_of, spans
from rhopnn_runtime.io.spectral import are_band_numbers, in_nanometres

_NAMES = {
    "band": r"\w*band\w*|\w*wave\w*|wv?l|lambda|spectr\w*|chan\w*",
    "row": r"y|lat\w*|north\w*|rows?|\w*lines?|\w+_y(_\w+)?|down_?track|along\w*|height",
    "column": r"x|lon\w*|east\w*|col\w*|samples?|\w*pixels\w*|\w+_x(_\w+)?|a?cross\w*|width",
}
_WAVELENGTHS = re.compile(
    r"(?!good|.*(fwhm|width|bounds|bnds|unit))\w*(wave\w*|wv?l|lambda)(_nm|_um)?"
)
_WIDTHS, _GOOD = (
    re.compile(r"\w*fwhm\w*|band_?widths?"),
    re.compile(r"bbl|good_(wavelengths|bands)"),
)
_BYTES_PER_READ = 64 << 20


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[str, ...]  # "" where a dimension has no name
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    read: Callable[[tuple[Any, ...]], np.ndarray]  # takes a slice or a number for each dimension

    def values(self) -> np.ndarray:
        """All of them, with any scale applied and NaN where they are missing."""
        raw = np.asarray(self.read((slice(None),) * len(self.shape)))
        missing = np.isin(raw, [self.attrs.get(key, np.nan) for key in _FILLS])
        scaled = raw * np.float64(self.attrs.get("scale_factor", 1)) + self.attrs.get(
            "add_offset", 0
        )
        return np.where(missing, np.nan, scaled)


_FILLS = ("_FillValue", "missing_value", "nodata", "Data_Ignore_Value", "data_ignore_value")


@dataclass(frozen=True)
class Collection:
    """The variables of a file by their short names, and the file's own attributes."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)


class Axes(NamedTuple):
    """Which dimension of a variable is which. An image of one band has no `band`."""

    band: int | None
    row: int
    column: int


def find_axes(name: str, cube: Variable, others: Collection, pan_shape: Shape | None) -> Axes:
    """From the dimensions' names and coordinates, or else from their sizes."""
    named = {axis: _role(dim, others.variables.get(dim)) for axis, dim in enumerate(cube.dims)}
    long = [axis for axis, size in enumerate(cube.shape) if size > 1 or named[axis]]
    if len(long) not in (2, 3):
        sizes = ", ".join(
            f"{dim or '?'}: {n}" for dim, n in zip(cube.dims, cube.shape, strict=True)
        )
        raise InputError(f"{name}: has the dimensions ({sizes}); select one image or cube from it")
    roles = {role: axis for axis in long if (role := named[axis])}
    band = None
    if len(long) == 3:
        spatial = [roles[role] for role in ("row", "column") if role in roles]
        free = [roles["band"]] if "band" in roles else [a for a in long if a not in spatial]
        band = _band_axis(name, cube, long, free, others, pan_shape)
    row, column = (axis for axis in long if axis != band)
    if roles.get("column") == row or roles.get("row") == column:
        row, column = column, row
    elif pan_shape and not roles.keys() & {"row", "column"}:
        height, width = cube.shape[row], cube.shape[column]
        if not _fits((height, width), pan_shape) and _fits((width, height), pan_shape):
            warn(f"{name} fits the PAN only with its rows and columns swapped, and was read so")
            row, column = column, row
    return Axes(band, row, column)


def _role(dim: str, coordinate: Variable | None) -> str | None:
    attrs = coordinate.attrs if coordinate else {}
    labels = dim, attrs.get("standard_name", ""), attrs.get("axis", "")
    matches = (
        role
        for text in labels
        for role, words in _NAMES.items()
        if re.fullmatch(words, str(text), re.I)
    )
    return next(matches, None)


def _fits(shape: Sequence[int], pan_shape: Shape) -> bool:
    return (ratio_from_sizes((shape[0], shape[1]), pan_shape) or 0) >= 1


def _band_axis(
    name: str,
    cube: Variable,
    long: list[int],
    free: list[int],
    others: Collection,
    pan: Shape | None,
) -> int:
    def image(axis: int) -> list[int]:
        return [cube.shape[other] for other in long if other != axis]

    listed = [
        _vector(_WAVELENGTHS, cube, others, axis) is not None for axis in range(len(cube.shape))
    ]
    tests: list[Callable[[int], bool]] = [listed.__getitem__]
    if pan:
        tests += [lambda axis: _fits(image(axis), pan), lambda axis: _fits(image(axis)[::-1], pan)]
    else:  # a guide, or a file that is only being described
        tests.append(lambda axis: cube.shape[axis] == min(cube.shape[other] for other in free))
    for test in tests:
        free = list(filter(test, free)) or free
    if len(free) > 1 and pan:
        raise InputError(
            f"{name}: cannot tell which axis of the shape {cube.shape} holds the bands; name its "
            "dimensions band, y and x, or add a list of wavelengths"
        )
    return free[0]


def _vector(
    pattern: re.Pattern[str], cube: Variable, others: Collection, axis: int
) -> tuple[list[float], str] | None:
    """Numbers along an axis whose name matches, from a variable or an attribute, and their unit."""
    dim, count = cube.dims[axis], cube.shape[axis]
    for key, variable in others.variables.items():
        names = key.lower(), str(variable.attrs.get("standard_name", "")).lower()
        along = dim in variable.dims or not (dim and set(variable.dims) & set(cube.dims))
        fits = along and np.prod(variable.shape) == count == max(variable.shape, default=1)
        if fits and variable.dtype.kind in "iufb" and any(map(pattern.fullmatch, names)):
            unit = variable.attrs.get("units") or variable.attrs.get("Units") or _unit(cube, others)
            return variable.values().ravel().tolist(), str(unit)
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


def describe(name: str, cube: Variable, others: Collection, axis: int | None) -> tuple[Band, ...]:
    count, attrs = 1 if axis is None else cube.shape[axis], cube.attrs
    found = [
        None if axis is None else _vector(p, cube, others, axis)
        for p in (_WAVELENGTHS, _WIDTHS, _GOOD)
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
        and (
            unused := [k for k in (*others.variables, *attrs) if _WAVELENGTHS.fullmatch(k.lower())]
        )
        and count > 1
    ):
        warn(f"{name}: {unused[0]!r} does not fit its {count} bands, so is not used")
    centres, widths, good = (item[0] if item else [None] * count for item in found)
    wavelengths, fwhms = in_nanometres(name, centres, widths, found[0][1] if found[0] else "")

    def each(keys: Sequence[str], default: Any) -> list[Any]:
        value = np.ravel(next((attrs[key] for key in keys if key in attrs), default))
        return (value if len(value) == count else np.resize(value[:1], count)).tolist()

    names = list(labels) if not isinstance(labels, str) and len(labels) == count else [""] * count
    scales, offsets = each(("scales", "scale_factor"), 1.0), each(("offsets", "add_offset"), 0.0)
    units, flags = each(("units", "Units"), ""), [flag != 0 for flag in good]
    return tuple(
        map(Band, wavelengths, fwhms, scales, offsets, map(str, names), map(str, units), flags)
    )


def labelled_raster(
    name: str, cube: Variable, others: Collection, axes: Axes, flipped: bool = False
) -> Raster:
    """Without georeferencing. If `flipped`, the last row comes first."""
    shape, count = (
        (cube.shape[axes.row], cube.shape[axes.column]),
        1 if axes.band is None else cube.shape[axes.band],
    )
    check_size(name, count, shape)
    stored = np.dtype(np.float32) if cube.dtype == np.float16 else cube.dtype.newbyteorder("=")
    unsigned = stored.kind == "i" and str(cube.attrs.get("_Unsigned")).lower() == "true"
    dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    order = np.argsort(np.argsort([axis for axis in axes if axis is not None]))

    def block(bands: slice, rows: slice, columns: slice) -> np.ndarray:
        at = dict(zip(axes, (bands, rows, columns), strict=True))
        values = np.asarray(cube.read(tuple(at.get(axis, 0) for axis in range(len(cube.shape)))))
        return values.transpose(order)[None] if axes.band is None else values.transpose(order)

    def read(indexes: Sequence[int], window: Window) -> np.ndarray:
        (rows, columns), (height, width) = window, shape_of(window)
        top = shape[0] - rows.stop if flipped else rows.start
        out, first, last = (
            np.empty((len(indexes), height, width), dtype),
            min(indexes),
            max(indexes),
        )
        if axes.band is None or axes.band < min(axes.row, axes.column):
            for band, index in zip(out, indexes, strict=True):
                band[:] = block(slice(index, index + 1), slice(top, top + height), columns)[0]
        else:  # the bands are interleaved, so a run of them costs little more than one
            at_once = max(_BYTES_PER_READ // ((last - first + 1) * width * dtype.itemsize), 1)
            for part in spans(height, at_once):
                run = block(
                    slice(first, last + 1), slice(top + part.start, top + part.stop), columns
                )
                out[:, part] = run[np.subtract(indexes, first)]
        return out[:, ::-1].copy() if flipped else out

    fill = next((np.ravel(cube.attrs[key])[0] for key in _FILLS if key in cube.attrs), None)
    if unsigned and fill is not None:
        fill = np.array(fill).astype(dtype)
    bands = describe(name, cube, others, axes.band)
    return Raster(name, shape, dtype, bands, read, nodata=None if fill is None else float(fill))
