"""xarray's DataArrays, as rioxarray opens them. xarray itself is never imported here."""

from typing import Any

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Shape
from rhopnn_runtime.io.readers.labelled import Axes, Collection, Variable, find_axes
from rhopnn_runtime.io.readers.labelled_location import located_raster


def is_xarray(source: object) -> bool:
    return any(kind.__module__.partition(".")[0] == "xarray" for kind in type(source).__mro__)


def open_data_array(array: Any, name: str, pan_shape: Shape | None) -> Raster:
    cube, others = _described(array, name)
    return located_raster(name, cube, others, find_axes(name, cube, others, pan_shape), False)


def axes_of(array: Any, pan_shape: Shape | None) -> Axes:
    return find_axes("the array", *_described(array, "the array"), pan_shape)


def _described(array: Any, name: str) -> tuple[Variable, Collection]:
    if hasattr(array, "data_vars"):
        held = ", ".join(map(str, array.data_vars))
        raise InputError(f"{name} is a Dataset; pass one of its variables ({held})")
    return _variable(array), Collection({str(k): _variable(v) for k, v in array.coords.items()})


def _variable(array: Any) -> Variable:
    mapping = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    return Variable(
        str(array.name),
        tuple(map(str, array.dims)),
        array.shape,
        array.dtype,
        mapping | array.attrs,
        lambda at: np.asarray(array.variable[at]),
    )
