"""`degrade`: Wald's protocol, which makes a real pair into a smaller one with a truth."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rhopnn.api.keywords import takes
from rhopnn.api.options import SceneOptions
from rhopnn.runs.choices import PathLike
from rhopnn.runs.progress import Progress, track
from rhopnn.runs.request import Request
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.atomic import check_outputs, staged
from rhopnn_runtime.image.windows import whole
from rhopnn_scenes.fusion.methods.catalogue import resolve
from rhopnn_scenes.image.gaps import mean_of_valid
from rhopnn_scenes.io.inputs import Sources
from rhopnn_scenes.io.places import check_free_space
from rhopnn_scenes.io.readers.matlab import HS, PAN, TRUTH
from rhopnn_scenes.io.watch import Watch
from rhopnn_scenes.io.writers.matlab import create_mat, small_variables
from rhopnn_scenes.opening.alignment import MAX_RATIO
from rhopnn_scenes.registration.stages import register
from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.scene.scene import Scene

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
        hs: The hyperspectral cube: a path, a list of paths in band order, an xarray.DataArray, or
            an array of the shape (bands, rows, columns). Masked values and NaN are nodata.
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
    scene = request.scene(hs, pan, request.settings())
    check_outputs([path], request.inputs(scene), request.overwrite)
    ratio = max(round(scene.sampling.ratio), 2) if ratio is None else ratio
    write_degraded(request, scene, path, ratio)
    return path


def write_degraded(request: Request, scene: Scene, path: Path, ratio: int) -> float:
    """Returns the MTF gain with which the HS was reduced."""
    settings, inputs = request.settings(), Watch(scene.files)
    largest = min(MAX_RATIO, min(scene.sampling.hs_shape) // 3)
    if ratio not in range(2, largest + 1):
        raise InputError(
            f"--ratio must be a whole number from 2 to {largest} for {scene.hs.name}, not {ratio}"
        )
    check_free_space(path, 6 * len(scene.indexes) * int(np.prod(scene.sampling.hs_shape)))
    # So that the reduced PAN lands on the truth.
    scene = register(scene, settings, resolve("exp", settings).stages).by_spectrometer[0]
    with staged(path) as scratch:
        _write_scene(scratch, scene, ratio, request.progress)
        inputs.check()
    return scene.geometry.mtf_gain


def _write_scene(path: Path, scene: Scene, ratio: int, progress: Progress) -> None:
    rows, columns = (
        Axis(ratio, ratio // 2, n // ratio, n // ratio * ratio) for n in scene.sampling.hs_shape
    )
    sampling, count, guides = (
        Sampling(rows, columns, scene.geometry.mtf_gain),
        len(scene.indexes),
        scene.linear_guide.count,
    )
    shapes = {
        HS: (*sampling.hs_shape, count),
        PAN: (*sampling.guide_shape, guides) if guides > 1 else sampling.guide_shape,
        TRUTH: (*sampling.guide_shape, count),
    }
    described = replace(
        scene.hs.select(scene.indexes), nodata=None, transform=None, crs=None, tags={}
    )
    large = {name: (shape, np.dtype(np.float32)) for name, shape in shapes.items()}
    ends, area = create_mat(path, small_variables(described), large), whole(sampling.guide_shape)
    with path.open("r+b") as file:

        def append(name: str, image: np.ndarray) -> None:
            file.seek(ends[name])
            ends[name] += file.write(image.T.astype("<f4").tobytes())

        for values, valid in track(scene.read_bands(), "Degrading", count, progress):
            append(TRUTH, np.where(valid, values, np.nan)[area])
            append(HS, mean_of_valid(sampling.down, values[area], valid[area]))
        for band in scene.linear_guide.read_bands(range(guides)):
            reduced = mean_of_valid(scene.sampling.reduce, *band)
            append(PAN, np.where(scene.sampling.on_guide, reduced, np.nan)[area])
