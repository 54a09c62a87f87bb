"""NumPy's .npy, with the bands on the first or the last axis."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Raster, from_array
from rhopnn_scenes.image.sizes import fitting_band_axes
from rhopnn_scenes.io.readers.labelled.samples import sample_index


def open_npy(
    path: Path, guide_shape: Shape | None, is_guide: bool = False, sample: int | None = None
) -> Raster:
    def mapped() -> np.ndarray:
        # Mapped anew for each read, so that the pages of past bands do not pile up.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if sample is None and array.ndim != 4:
            return array
        return array[sample_index(path, sample, len(array) if array.ndim > 2 else 0)]

    with reading(path, "a NumPy array"):
        with path.open("rb") as file:
            if b"'|O'" in file.read(128):
                raise InputError(f"{path}: holds Python objects; save one NumPy array of numbers")
        shape = mapped().shape
    axis = 0
    if len(shape) == 3:
        axes = fitting_band_axes(shape, guide_shape) if guide_shape else []
        if len(axes) == 2:
            raise InputError(
                f"{path}: in the shape {shape} the bands could be first or last; save it as a "
                "GeoTIFF or .mat, or pass the array to Python with the bands first"
            )
        axis = axes[0] if axes else 2 * (shape[2] == 1 or (is_guide and shape[2] < shape[0]))

    def cube() -> np.ndarray:
        return np.moveaxis(mapped(), axis, 0) if len(shape) != 2 else mapped()[None]

    raster = from_array(cube() if shape else mapped(), f"{path}#{sample}" if sample else str(path))
    return replace(
        raster,
        reader=lambda indexes, window: cube()[(list(indexes), *window)].astype(raster.dtype),
        files=(path,),
    )
