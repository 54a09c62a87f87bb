"""Tells which dimension of a labelled array holds the bands, the rows and the columns."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.sizes import ratio_from_sizes
from rhopnn_scenes.io.readers.labelled.bands import WAVELENGTHS, listed_along
from rhopnn_scenes.io.readers.labelled.variables import Collection, Variable

_NAMES = {
    "band": r"\w*band\w*|\w*wave\w*|wv?l|lambda|spectr\w*|chan\w*",
    "row": r"y|lat\w*|north\w*|rows?|\w*lines?|\w+_y(_\w+)?|down_?track|along\w*|height|y_?dim",
    "column": r"x|lon\w*|east\w*|col\w*|samples?|\w*pixels\w*|\w+_x(_\w+)?|a?cross\w*|width|x_?dim",
}


class Axes(NamedTuple):
    """Which dimension of a variable is which. An image of one band has no `band`."""

    band: int | None
    row: int
    column: int


def find_axes(name: str, cube: Variable, others: Collection, guide_shape: Shape | None) -> Axes:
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
        band = _band_axis(name, cube, long, free, others, guide_shape)
    row, column = (axis for axis in long if axis != band)
    if roles.get("column") == row or roles.get("row") == column:
        row, column = column, row
    elif guide_shape and not roles.keys() & {"row", "column"}:
        height, width = cube.shape[row], cube.shape[column]
        if not _fits((height, width), guide_shape) and _fits((width, height), guide_shape):
            warn(f"{name} fits the PAN only with its rows and columns swapped, and was read so")
            row, column = column, row
    return Axes(band, row, column)


def _role(dim: str, coordinate: Variable | None) -> str | None:
    attrs = coordinate.attrs if coordinate else {}
    # A name such as pixels_per_line counts what it begins with.
    labels = (
        re.split("_per_", dim, flags=re.I)[0],
        attrs.get("standard_name", ""),
        attrs.get("axis", ""),
    )
    matches = (
        role
        for text in labels
        for role, words in _NAMES.items()
        if re.fullmatch(words, str(text), re.I)
    )
    return next(matches, None)


def _fits(shape: Sequence[int], guide_shape: Shape) -> bool:
    return (ratio_from_sizes((shape[0], shape[1]), guide_shape) or 0) >= 1


def _band_axis(
    name: str,
    cube: Variable,
    long: list[int],
    free: list[int],
    others: Collection,
    guide: Shape | None,
) -> int:
    def image(axis: int) -> list[int]:
        return [cube.shape[other] for other in long if other != axis]

    listed = [
        listed_along(WAVELENGTHS, cube, others, axis) is not None for axis in range(len(cube.shape))
    ]
    tests: list[Callable[[int], bool]] = [listed.__getitem__]
    if guide:
        tests += [
            lambda axis: _fits(image(axis), guide),
            lambda axis: _fits(image(axis)[::-1], guide),
        ]
    else:  # a guide, or a file that is only being described
        tests.append(lambda axis: cube.shape[axis] == min(cube.shape[other] for other in free))
    for test in tests:
        free = list(filter(test, free)) or free
    if len(free) > 1 and guide:
        raise InputError(
            f"{name}: cannot tell which axis of the shape {cube.shape} holds the bands; name its "
            "dimensions band, y and x, or add a list of wavelengths"
        )
    return free[0]
