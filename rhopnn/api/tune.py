"""`tune`: learns the weights, for `apply` to use later or elsewhere."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rhopnn.api.keywords import takes
from rhopnn.api.options import TuneOptions
from rhopnn.runs.choices import PathLike
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request
from rhopnn.runs.run import run
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.io.inputs import Sources

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(TuneOptions)
def tune(
    hs: Sources,
    pan: Sources | None = None,
    *,
    output: PathLike | None = None,
    **options: Unpack[TuneOptions],
) -> Bundle:
    """Tunes the network on a scene, without sharpening it.

    Args:
        hs: The hyperspectral cube: a path, a list of paths in band order, an xarray.DataArray, or
            an array of the shape (bands, rows, columns). Masked values and NaN are nodata.
        pan: The guide: a PAN, or sharp bands such as Sentinel-2's or an RGB photo's. It is a path,
            an array, or a list of them. Default: the one that `hs` holds.
        output: The bundle file to write. Default: none.

    Returns:
        The Bundle of weights.

    Raises:
        InputError: A file or an option cannot be used, or an optional package is missing.
        RhopnnError: The run failed, for instance because the disk is full.

    Example:
        bundle = rhopnn.tune("scene.mat", output="tuned.safetensors")
    """
    outcome = run(Job(Request({**options, "save_bundle": output}), hs, pan, sharpen=False))
    assert outcome.bundle
    return outcome.bundle if output is None else Bundle.load(output)
