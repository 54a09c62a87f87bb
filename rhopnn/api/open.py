"""`open`: an output as a lazy xarray.DataArray."""

import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from rhopnn.runs.choices import PathLike
from rhopnn_runtime.errors import require


def open(path: PathLike, *, mask_and_scale: bool = False, chunks: Any = None) -> Any:
    """Opens any output of rhopnn as a lazy xarray.DataArray, which rioxarray understands.

    Only the bands and the area that are used get read.

    Args:
        path: The output: .tif, .vrt, ENVI or .mat.
        mask_and_scale: Whether to give physical values, with NaN for nodata. Default: False, which
            gives the stored ones.
        chunks: Chunk sizes for Dask, as in xarray.open_dataarray. Default: none, and no Dask. If
            the bands differ in their scale, `mask_and_scale` needs Dask to stay lazy.

    Returns:
        A DataArray with the dimensions band, y and x. Bands count from 1, and have their
        `wavelength` in nm as a coordinate.

    Raises:
        InputError: The file cannot be read, or xarray is missing.

    Example:
        red = rhopnn.open("cube.vrt").sel(wavelength=665, method="nearest")
    """
    xarray = require("xarray", "xarray")
    with suppress(ImportError):
        import_module("rioxarray")  # which gives every DataArray its `rio`
    from rhopnn.api.lazy_array import CubeBackend
    from rhopnn.api.wavelength_index import with_wavelength_index

    name = str(Path(path).absolute()) if Path(path).exists() else os.fspath(path)
    options = {"mask_and_scale": mask_and_scale, "chunks": chunks, "cache": False}
    cube = xarray.open_dataarray(name, engine=CubeBackend, **options)
    if mask_and_scale and "scale" in cube.coords:
        attributes = {k: v for k, v in cube.attrs.items() if k not in ("scales", "offsets")}
        scaled = (cube * cube.scale + cube.offset).drop_vars(["scale", "offset"])
        cube = scaled.rename(cube.name)
        cube.attrs = attributes
    return with_wavelength_index(cube) if "wavelength" in cube.coords else cube
