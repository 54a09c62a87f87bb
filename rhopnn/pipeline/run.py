"""The stages of a run, in order. `sharpen`, `tune`, `apply` and `batch` all come through here."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from rhopnn.pipeline.backends import open_backend
from rhopnn.pipeline.band_loop import stream_bands
from rhopnn.pipeline.job import Job
from rhopnn.pipeline.output import ArrayOutput, FileOutput
from rhopnn.pipeline.result import BandResult, Result
from rhopnn.pipeline.tuning import DISK_BYTES_PER_BAND, Tuning, network_precision
from rhopnn.pipeline.workspace import workspace
from rhopnn_runtime.backends.base import Backend
from rhopnn_runtime.errors import warn
from rhopnn_runtime.fusion.sharpener import FLAG_REASONS
from rhopnn_runtime.io.atomic import check_free_space
from rhopnn_runtime.network.bundle import Bundle
from rhopnn_runtime.network.bundle_file import write_bundle
from rhopnn_runtime.network.matching import matched_weights
from rhopnn_runtime.network.scaling import Scaling
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.scene.registration import register
from rhopnn_runtime.text import ranges

Output = ArrayOutput | FileOutput


@dataclass(frozen=True)
class Outcome:
    scene: Scene  # with its measured geometry
    bundle: Bundle | None  # None for a method without a network
    output: Output | None  # None, like `result`, if the job only tunes
    result: Result | None


def run(job: Job) -> Outcome:
    job.check()
    # Tiles and torch already use every core, so BLAS threads would only compete with them.
    with ExitStack() as resources, threadpool_limits(1, "blas"):
        tuning, backend = _start_network(job, resources)
        folder = _lock_workspace(job, resources)
        with job.stopwatch("register"):
            scene = register(job.scene, job.settings)
        output = _open_output(job, scene, folder, bool(tuning), resources)
        bundle = _tune(job, tuning, scene, folder) if tuning else job.bundle
        if output is None:
            return Outcome(scene, bundle, None, None)
        _sharpen(job, scene, bundle, backend, output)
        with job.stopwatch("write"):
            output.publish()
    return Outcome(scene, bundle, output, _result(job, scene, bundle, backend, output))


def _start_network(job: Job, resources: ExitStack) -> tuple[Tuning | None, Backend | None]:
    """Starts torch and the back end first, so that a missing one shows at once."""
    request, tuning, backend = job.request, None, None
    with job.stopwatch("startup"):
        if job.uses_network and not job.bundle:
            tuning = Tuning(request, job.settings, job.scene)
        if job.uses_network and job.sharpens:
            precision = network_precision(request, job.settings)
            backend = open_backend(request.backend, request.device, precision, bool(tuning))
            resources.enter_context(backend)
    return tuning, backend


def _lock_workspace(job: Job, resources: ExitStack) -> Path | None:
    identity = job.fingerprint  # reads every pixel, so a damaged input shows before any file
    if job.target is None:
        return None
    folder = resources.enter_context(workspace(job.target, identity, job.request.resume))
    job.check()  # another run may have finished meanwhile
    return folder


def _open_output(
    job: Job, scene: Scene, folder: Path | None, tunes: bool, resources: ExitStack
) -> Output | None:
    bundle_bytes = DISK_BYTES_PER_BAND * len(scene.indexes) if tunes else 0
    if not job.sharpens:
        if job.target:
            check_free_space(job.target, bundle_bytes)
        return None
    if not (job.output and folder):
        return ArrayOutput(job.layout(scene))
    output = FileOutput(job.output, folder, job.layout(scene), job.request.creation_options)
    resources.callback(output.close)
    with job.stopwatch("write"):
        output.begin(bundle_bytes)
    return output


def _tune(job: Job, tuning: Tuning, scene: Scene, folder: Path | None) -> Bundle:
    with job.stopwatch("tune"):
        bundle = tuning.run(scene, folder)
    if job.request.save_bundle:
        with job.stopwatch("write"):
            write_bundle(bundle, job.request.save_bundle, job.request.bundle_precision)
    return bundle


def _sharpen(
    job: Job, scene: Scene, bundle: Bundle | None, backend: Backend | None, output: Output
) -> None:
    stream_bands(
        scene,
        bundle.scaling if bundle else Scaling(job.request.method),
        backend,
        matched_weights(bundle, job.positions) if bundle else lambda position: None,
        job.settings.gamma if bundle and not job.settings.follows_paper else None,
        output,
        job.stopwatch,
        job.request.progress,
    )


def _result(
    job: Job, scene: Scene, bundle: Bundle | None, backend: Backend | None, output: Output
) -> Result:
    steps = [bundle.bands[position].steps if bundle else None for position in job.positions]
    bands = [
        BandResult(index + 1, band.wavelength, **asdict(quality), steps=count)
        for index, band, quality, count in zip(
            scene.indexes, scene.bands, output.qualities, steps, strict=True
        )
    ]
    for flag, reason in FLAG_REASONS.items():
        if flagged := [band.band for band in bands if band.flag == flag]:
            warn(f"band(s) {ranges(flagged)}: {reason}")
    return Result(
        output=job.output,
        method=job.request.method,
        backend=backend.name if backend else None,
        device=backend.device if backend else "cpu",
        precision=backend.precision if backend else "float32",
        ratio=scene.sampling.ratio,
        shift=scene.shift,
        mtf_gain=scene.mtf_gain,
        settings=job.settings,
        seconds=job.stopwatch.seconds(),
        bands=bands,
    )
