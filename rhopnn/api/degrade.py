"""`degrade`: Wald's protocol, which makes a real pair into a smaller one with a truth."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import io

from rhopnn.api.keywords import takes
from rhopnn.api.options import SceneOptions
from rhopnn.pipeline.choices import PathLike
from rhopnn.pipeline.progress import track
from rhopnn.pipeline.request import Request
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.gaps import mean_of_valid
from rhopnn_runtime.image.windows import whole
from rhopnn_runtime.io.atomic import check_free_space, check_outputs, staged
from rhopnn_runtime.io.inputs import Sources
from rhopnn_runtime.io.readers.matlab import HS, PAN, TRUTH
from rhopnn_runtime.io.writers.matlab import check_variable_size, small_variables
from rhopnn_runtime.registration.stages import register
from rhopnn_runtime.scene.alignment import MAX_RATIO
from rhopnn_runtime.scene.sampling import Axis, Sampling

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(SceneOptions)
def degrade(
    hs: Sources,
    pan: Sources | None = None,
    *,
    output: PathLike,
    ratio: int | None = None,
    **options: Unpack[SceneOptions],
) -> Path:
    """Makes a test scene with a truth from a real pair, by Wald's protocol.

    The HS becomes the truth, the PAN is reduced to the HS's grid, and the HS is reduced once more.
    Nodata becomes NaN.

    Args:
        hs: The hyperspectral cube: a path, a list of paths in band order, or an array of the
            shape (bands, rows, columns). Masked values and NaN are nodata.
        pan: The guide: a PAN, or sharp bands such as Sentinel-2's or an RGB photo's. It is a path,
            an array, or a list of them. Default: the one that `hs` holds.
        output: The .mat scene to write.
        ratio: The whole number by which the HS is reduced. Default: the pair's own ratio.

    Returns:
        The path of the scene.

    Raises:
        InputError: A file or an option cannot be used.

    Example:
        rhopnn.degrade("hs.tif", "pan.tif", output="wald.mat")
    """
    request, path = Request(options), Path(output)
    if path.suffix.lower() != ".mat":
        raise InputError(f"{path}: degrade writes a toolbox scene; end the name in .mat")
    settings = request.settings()
    scene = request.scene(hs, pan, settings)
    check_outputs([path], request.inputs(scene), request.overwrite)
    ratio = max(round(scene.sampling.ratio), 2) if ratio is None else ratio
    largest = min(MAX_RATIO, min(scene.sampling.hs_shape) // 3)
    if ratio not in range(2, largest + 1):
        raise InputError(
            f"--ratio must be a whole number from 2 to {largest} for {scene.hs.name}, not {ratio}"
        )
    size = 4 * len(scene.indexes) * int(np.prod(scene.sampling.hs_shape))
    check_variable_size(path, size)
    check_free_space(path, size * 3 // 2)

    scene = register(scene, settings).parts[0]  # so that the reduced PAN lands on the truth
    rows, columns = (
        Axis(ratio, ratio // 2, n // ratio, n // ratio * ratio) for n in scene.sampling.hs_shape
    )
    sampling = Sampling(rows, columns, scene.mtf_gain)
    area, count = whole(sampling.pan_shape), len(scene.indexes)
    truth = np.empty((*sampling.pan_shape, count), np.float32, order="F")
    low = np.empty((*sampling.hs_shape, count), np.float32, order="F")
    for index, (values, valid) in enumerate(
        track(scene.read_bands(), "Degrading", count, request.progress)
    ):
        truth[..., index] = np.where(valid, values, np.nan)[area]
        low[..., index] = mean_of_valid(sampling.down, values[area], valid[area])
    guide = [
        mean_of_valid(scene.sampling.reduce, *band)
        for band in scene.guide.read_bands(range(scene.guide.count))
    ]
    reduced = np.dstack([np.where(scene.sampling.on_pan, x, np.nan)[area] for x in guide])
    images = {
        HS: low,
        PAN: (reduced if len(guide) > 1 else reduced[..., 0]).astype(np.float32),
        TRUTH: truth,
    }
    described = replace(
        scene.hs.select(scene.indexes), nodata=None, transform=None, crs=None, tags={}
    )
    with staged(path) as scratch, scratch.open("wb") as file:
        io.savemat(file, images | small_variables(described))
    return path
