"""`degrade`: Wald's protocol, which makes a real pair into a smaller one with a truth."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import io

from rhopnn.options import PathLike, SceneOptions
from rhopnn.progress import track
from rhopnn.request import Request
from rhopnn_runtime.alignment import MAX_RATIO
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.filters import Filter
from rhopnn_runtime.formats import Source, Sources
from rhopnn_runtime.formats.matlab import HS, PAN, TRUTH
from rhopnn_runtime.registration import register
from rhopnn_runtime.sampling import Axis, Sampling
from rhopnn_runtime.staging import check_free_space, check_outputs, staged
from rhopnn_runtime.tiling import whole
from rhopnn_runtime.writers.matlab import check_variable_size, small_variables

if TYPE_CHECKING:
    from typing_extensions import Unpack


def degrade(
    hs: Sources,
    pan: Source | None = None,
    *,
    output: PathLike,
    ratio: int | None = None,
    **options: Unpack[SceneOptions],
) -> Path:
    """Writes a toolbox .mat scene: the HS as the truth, the PAN reduced to the HS's grid, and the
    HS reduced by `ratio`, which by default is the pair's own. Nodata becomes NaN."""
    request, path = Request(options, SceneOptions.__optional_keys__), Path(output)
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

    scene = register(scene, settings)  # so that the reduced PAN lands on the truth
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
        low[..., index] = _reduce(sampling.down, values[area], valid[area])
    (values,), (valid,) = scene.pan.read([0])
    images = {HS: low, PAN: _reduce(scene.sampling.down, values, valid)[area], TRUTH: truth}
    described = replace(
        scene.hs.select(scene.indexes), nodata=None, transform=None, crs=None, tags={}
    )
    with staged(path) as scratch, scratch.open("wb") as file:
        io.savemat(file, images | small_variables(described))
    return path


def _reduce(down: Filter, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    coverage = down(valid)
    reduced = down(np.where(valid, values, 0).astype(np.float32)) / np.maximum(coverage, 1e-6)
    return np.where(coverage > 0.9, reduced, np.float32(np.nan))
