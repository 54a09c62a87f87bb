"""`sharpen`, `tune` and `apply`."""

from __future__ import annotations

from contextlib import nullcontext
from typing import TYPE_CHECKING, overload

import numpy as np
from threadpoolctl import threadpool_limits

from rhopnn.job import Job, fingerprint
from rhopnn.options import ApplyOptions, PathLike, SharpenOptions, TuneOptions
from rhopnn.request import Request, as_bundle, as_path
from rhopnn.result import Result
from rhopnn.tuning import DISK_BYTES_PER_BAND, Tuning
from rhopnn.workspace import workspace
from rhopnn_export.bundle import write_bundle
from rhopnn_runtime.bundle import Bundle, read_bundle
from rhopnn_runtime.formats import Source, Sources
from rhopnn_runtime.opening import survey
from rhopnn_runtime.registration import register
from rhopnn_runtime.staging import check_free_space, check_outputs

if TYPE_CHECKING:
    from typing_extensions import Unpack


@overload
def sharpen(
    hs: Sources, pan: Source | None = None, *, output: PathLike, **options: Unpack[SharpenOptions]
) -> Result: ...
@overload
def sharpen(
    hs: Sources,
    pan: Source | None = None,
    *,
    output: None = None,
    **options: Unpack[SharpenOptions],
) -> np.ndarray: ...
def sharpen(
    hs: Sources,
    pan: Source | None = None,
    *,
    output: PathLike | None = None,
    **options: Unpack[SharpenOptions],
) -> Result | np.ndarray:
    """Tunes the network on a scene and sharpens every band.

    `hs` is a path, a list of paths or a (bands, rows, columns) array. `pan` is a path or a 2-D
    array, and is left out where `hs` holds it. With `output`, writes that file and returns a
    Result. Without, returns the cube, masked if it has a nodata value.
    """
    return Job(Request(options, SharpenOptions.__optional_keys__), hs, pan, as_path(output)).run()


@overload
def apply(
    bundle: Bundle | PathLike,
    hs: Sources,
    pan: Source | None = None,
    *,
    output: PathLike,
    **options: Unpack[ApplyOptions],
) -> Result: ...
@overload
def apply(
    bundle: Bundle | PathLike,
    hs: Sources,
    pan: Source | None = None,
    *,
    output: None = None,
    **options: Unpack[ApplyOptions],
) -> np.ndarray: ...
def apply(
    bundle: Bundle | PathLike,
    hs: Sources,
    pan: Source | None = None,
    *,
    output: PathLike | None = None,
    **options: Unpack[ApplyOptions],
) -> Result | np.ndarray:
    """Sharpens a scene with a bundle that was tuned on it, or on another from the same sensor.

    Needs no torch. Takes and returns the same as `sharpen`.
    """
    request = Request(options, ApplyOptions.__optional_keys__)
    return Job(request, hs, pan, as_path(output), as_bundle(bundle)).run()


def tune(
    hs: Sources,
    pan: Source | None = None,
    *,
    output: PathLike | None = None,
    **options: Unpack[TuneOptions],
) -> Bundle:
    """Tunes the network on a scene. Returns the bundle, and writes it to `output` if given."""
    request, path = Request(options, TuneOptions.__optional_keys__), as_path(output)
    settings = request.settings()
    scene = request.scene(hs, pan, settings)
    if path:
        check_outputs([path], request.inputs(scene), request.overwrite)
        check_free_space(path, DISK_BYTES_PER_BAND * len(scene.indexes))
    tuning = Tuning(request, settings, scene)
    identity = fingerprint(request, settings, scene, survey(scene), None)
    place = workspace(path, identity, request.resume) if path else nullcontext()
    with place as folder, threadpool_limits(1, "blas"):
        if path:  # another run may have finished meanwhile
            check_outputs([path], [], request.overwrite)
        bundle = tuning.run(register(scene, settings), folder)
        if path is None:
            return bundle
        write_bundle(bundle, path, request.bundle_precision)
    return read_bundle(path)
