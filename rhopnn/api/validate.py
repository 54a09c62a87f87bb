"""`validate`: whether sharpening helps on the user's own pair."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from rhopnn.api.degrade import write_degraded
from rhopnn.api.keywords import takes
from rhopnn.api.options import ValidateOptions
from rhopnn.api.sharpen import sharpen
from rhopnn.runs.request import Request
from rhopnn.runs.validation import in_words
from rhopnn_runtime.errors import InputError, RhopnnWarning
from rhopnn_scenes.io.inputs import Sources, open_raster
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.quality.comparing import band_errors, index_errors
from rhopnn_scenes.scene.scene import Scene

if TYPE_CHECKING:
    from typing_extensions import Unpack

_METHODS = {"rhopnn": "rho-pnn", "baseline": "glp-fs", "interpolation": "exp"}
_NDVI, _NEAR_ENOUGH = ("850nm", "665nm"), 50  # nm
_SMALLEST_SIDE = 12  # of the reduced cube, unless the user names a ratio


@takes(ValidateOptions)
def validate(
    hs: Sources,
    pan: Sources | None = None,
    *,
    index: str | Sequence[int | str] | None = None,
    ratio: int | None = None,
    **options: Unpack[ValidateOptions],
) -> dict[str, Any]:
    """Finds out whether sharpening helps on a pair, by Wald's protocol.

    Both images are reduced, so that the cube becomes the truth. rhopnn, the baseline MTF-GLP and
    plain interpolation then each try to give it back. Without torch, rhopnn is not tuned.

    Args:
        hs: The hyperspectral cube, as for `sharpen`.
        pan: The guide. Default: the one that `hs` holds.
        index: Two bands whose normalised difference is judged too, by wavelength or by number, as
            in "850nm,665nm" or [50, 30]. Default: those of NDVI, if the cube has them.
        ratio: The whole number by which the HS is reduced. Default: the pair's own ratio, or less
            for a small cube.

    Returns:
        The dict that --json prints, whose `lines` say the result in words.

    Raises:
        InputError: A file or an option cannot be used.

    Example:
        print(*rhopnn.validate("hs.tif", "pan.tif")["lines"])
    """
    request = Request(options)
    scene = request.scene(hs, pan, request.settings())
    positions = _positions(scene, index)
    if ratio is None:
        fitting = min(scene.sampling.hs_shape) // _SMALLEST_SIDE
        ratio = max(min(round(scene.sampling.ratio), fitting), 2)
    no_tune = request.no_tune or find_spec("torch") is None
    with TemporaryDirectory() as folder:
        path, cubes = Path(folder, "reduced.mat"), {}
        gain = write_degraded(request, scene, path, ratio)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RhopnnWarning)  # they would be of a scratch file
            for name, method in _METHODS.items():
                output = Path(folder, f"{name}.tif")
                known: Any = {"mtf_gain": gain, "register": "off", "progress": request.progress}
                sharpen(path, output=output, method=method, no_tune=no_tune, **known)
                cubes[name] = open_raster(output, "output")
            truth = open_scene(path).truth
        assert truth
        bands = [
            {"band": number + 1, "wavelength": band.wavelength, **errors}
            for number, band, errors in zip(
                scene.indexes, scene.bands, band_errors(truth, cubes), strict=True
            )
        ]
        found: Any = positions and {
            "bands": [scene.indexes[position] + 1 for position in positions],
            **index_errors(truth, cubes, positions, scene.bands),
        }
    good = [row for row, band in zip(bands, scene.bands, strict=True) if band.good]
    return {"ratio": ratio, **in_words(good, found, ratio), "index": found, "bands": bands}


def _positions(scene: Scene, index: str | Sequence[int | str] | None) -> list[int] | None:
    """Those of the index's two bands, among the chosen ones."""
    if index is None:
        try:
            return _positions(scene, _NDVI)
        except InputError:
            return None
    names = index.split(",") if isinstance(index, str) else index
    positions = [_position(scene, str(name).strip().lower()) for name in names]
    if len(positions) != 2 or positions[0] == positions[1]:
        raise InputError("--index takes two different bands, as in 850nm,665nm or 50,30")
    return positions


def _position(scene: Scene, name: str) -> int:
    if name.isdecimal() and int(name) - 1 in scene.indexes:
        return scene.indexes.index(int(name) - 1)
    if match := re.fullmatch(r"(\d+\.?\d*) ?nm", name):
        known = [
            band.wavelength if band.wavelength and band.good else np.inf for band in scene.bands
        ]
        if (distances := abs(np.array(known) - float(match[1]))).min() <= _NEAR_ENOUGH:
            return int(distances.argmin())
    raise InputError(
        f"--index: {scene.hs.name} has no band {name!r}; give a band's number, or a wavelength "
        f"within {_NEAR_ENOUGH} nm of a band, as in 850nm"
    )
