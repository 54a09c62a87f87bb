"""`sharpen`: from a pair of images to a sharp cube."""

from __future__ import annotations

from typing import TYPE_CHECKING, overload

import numpy as np

from rhopnn.api.delivery import deliver
from rhopnn.api.keywords import takes
from rhopnn.api.options import SharpenOptions
from rhopnn.runs.choices import PathLike, as_path
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request
from rhopnn.runs.result import Result
from rhopnn_scenes.io.inputs import Sources

if TYPE_CHECKING:
    from typing_extensions import Unpack


@overload
def sharpen(
    hs: Sources, pan: Sources | None = None, *, output: PathLike, **options: Unpack[SharpenOptions]
) -> Result: ...
@overload
def sharpen(
    hs: Sources,
    pan: Sources | None = None,
    *,
    output: None = None,
    **options: Unpack[SharpenOptions],
) -> np.ndarray: ...
@takes(SharpenOptions)
def sharpen(
    hs: Sources,
    pan: Sources | None = None,
    *,
    output: PathLike | None = None,
    **options: Unpack[SharpenOptions],
) -> Result | np.ndarray:
    """Tunes the network on a scene, and sharpens every band to the PAN's resolution.

    Args:
        hs: The hyperspectral cube: a path, a list of paths in band order, an xarray.DataArray, or
            an array of the shape (bands, rows, columns). Masked values and NaN are nodata.
        pan: The guide: a PAN, or sharp bands such as Sentinel-2's or an RGB photo's. It is a path,
            an array, or a list of them. Default: the one that `hs` holds.
        output: The file to write: .tif, .vrt (compact), .hdr or .img (ENVI), or .mat. Default:
            none.

    Returns:
        With `output`, a Result. Without it, the sharpened cube as an array of the shape (bands,
        rows, columns), which is masked if the cube has a nodata value. If `hs` is an
        xarray.DataArray, so is the result.

    Raises:
        InputError: A file or an option cannot be used, or an optional package is missing.
        RhopnnError: The run failed, for instance because the disk is full.

    Example:
        result = rhopnn.sharpen("hs.tif", "pan.tif", output="out.tif")
        print(result.e_max)
    """
    return deliver(Job(Request(options), hs, pan, as_path(output)), hs, pan)
