"""The stages of a run, in order. `sharpen`, `tune`, `apply` and `batch` all come through here."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rhopnn.runs.backends import open_backend
from rhopnn.runs.band_loop import Output, make_bands
from rhopnn.runs.cautions import warn_of_a_poor_guide, warn_of_bands
from rhopnn.runs.compact_output import CompactOutput
from rhopnn.runs.companions import retire_companions
from rhopnn.runs.fingerprint import digest
from rhopnn.runs.job import Job
from rhopnn.runs.memory import Budget
from rhopnn.runs.output import ArrayOutput, FileOutput, write_small
from rhopnn.runs.progress import announce
from rhopnn.runs.result import BandResult, ComponentResult, Result
from rhopnn.runs.tuning import DISK_BYTES_PER_IMAGE, Tuning, network_precision, untuned_bundle
from rhopnn.runs.uncertainty import write_uncertainty
from rhopnn.runs.verdict import NOTABLE, Findings, verdict
from rhopnn.runs.warm import WarmBackend
from rhopnn.runs.workspace import workspace
from rhopnn_runtime.cuda.failures import explaining_gpu_failures
from rhopnn_runtime.cuda.hardware import has_nvidia_gpu
from rhopnn_runtime.errors import warn
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.bundles.bundle import Bundle, write_bundle
from rhopnn_scenes.fusion.components.basis import most_components
from rhopnn_scenes.fusion.components.images import Components, find_components
from rhopnn_scenes.fusion.freezing import freeze
from rhopnn_scenes.io.places import check_free_space
from rhopnn_scenes.io.writers import is_compact
from rhopnn_scenes.quality.detail_map import detail_map, detail_share, excluded_share
from rhopnn_scenes.registration.moved_guide import with_the_guide_moved
from rhopnn_scenes.registration.record import (
    describe_field,
    describe_scatter,
    describe_spectrometers,
)
from rhopnn_scenes.registration.stages import register
from rhopnn_scenes.scene.scene import Scene

_COMPRESSED = {"COMPRESS": "DEFLATE"}


@dataclass(frozen=True)
class Outcome:
    scene: Scene  # with its measured geometry
    components: Components | None
    bundle: Bundle | None  # None for a method without a network
    output: Output | None  # None, like `result`, if the job only tunes
    result: Result | None


def run(
    job: Job, warm: WarmBackend | None = None, finish: Callable[[Outcome], None] | None = None
) -> Outcome:
    """Without `warm`, a back end is opened for this run alone. `finish` writes what follows from
    the outcome, such as a report. Until it has, the run can be resumed."""
    with ExitStack() as lasting:
        outcome = _run(job, warm, lasting)
        if finish:
            finish(outcome)
    return outcome


def _run(job: Job, warm: WarmBackend | None, lasting: ExitStack) -> Outcome:
    job.check()
    budget = Budget(job)
    announce(job.request.progress, "Reading")
    # Tiles and torch already use every core, so BLAS threads would only compete with them.
    with explaining_gpu_failures(), ExitStack() as resources, threadpool_limits(1, "blas"):
        tuning, backend = _start_network(job, resources, warm)
        budget.check(backend)
        folder = _lock_workspace(job, backend, lasting)
        announce(job.request.progress, "Registering")
        with job.stopwatch("register"):
            scene = register(job.scene, job.settings, job.method.stages)
        warn_of_a_poor_guide(job, scene)
        moves_the_guide = job.sharpens and job.request.align_to == "cube"
        measured, scene = scene, with_the_guide_moved(scene) if moves_the_guide else scene
        output = _open_output(job, measured, scene, folder, backend, resources)
        components = _components(job, measured)
        bundle = _weights(job, tuning, measured, components, folder)  # of the sensor as it is
        if output is None:
            return Outcome(scene, components, bundle, None, None)
        components = components if scene is measured else _components(job, scene)
        make_bands(job, scene, components, bundle, backend, output, budget, folder)
        with job.stopwatch("write"):
            if job.request.quality:
                write_small(job.request.quality, detail_map(scene, job.method), _COMPRESSED)
            expected = write_uncertainty(job, scene, output.qualities)
            if job.output:
                in_use = [*job.written(), *scene.files]
                retire_companions(job.output, in_use, job.request.overwrite, bool(job.item))
            output.publish()
    result = _result(job, measured, components, bundle, backend, output, expected)
    return Outcome(scene, components, bundle, output, result)


def _start_network(
    job: Job, resources: ExitStack, warm: WarmBackend | None
) -> tuple[Tuning | None, Backend | None]:
    """Starts torch and the back end first, so that a missing one shows at once."""
    request, tuning, backend = job.request, None, None
    with job.stopwatch("startup"):
        if job.tunes:
            tuning = Tuning(job, resources)
        if job.method.training and job.sharpens:
            precision = network_precision(job)
            asked = request.backend, request.device, precision, bool(tuning)
            wanted = *asked, request.tile_size, request.engine
            backend = resources.enter_context(
                warm.serving(wanted, job.scene.guide.shape) if warm else open_backend(*wanted)
            )
    # A back end on the CPU has said already that the GPU is unused.
    unsaid = request.device == "auto" and not (backend and backend.device == "cpu")
    if tuning and unsaid and has_nvidia_gpu() and tuning.device.type == "cpu":
        warn(f"an NVIDIA GPU is present, but tuning runs on the CPU: {tuning.why_not_on_a_gpu()}")
    return tuning, backend


def _runner(backend: Backend | None) -> dict[str, Any]:
    """What really makes the pixels, which under `auto` the options do not say."""
    return {
        "backend": backend.name if backend else None,
        "device": backend.device if backend else "cpu",
        "precision": backend.precision if backend else "float32",
        "device_name": backend.device_name if backend else None,
    }


def _lock_workspace(job: Job, backend: Backend | None, resources: ExitStack) -> Path | None:
    # This reads every pixel, so a damaged input shows before any file is made.
    identity = job.fingerprint | {"the back end that works here": _runner(backend)}
    if job.target is None:
        return None
    folder = resources.enter_context(workspace(job.target, identity, job.request.resume))
    job.check()  # another run may have finished meanwhile
    return folder


def _open_output(
    job: Job,
    measured: Scene,
    scene: Scene,
    folder: Path | None,
    backend: Backend | None,
    resources: ExitStack,
) -> Output | None:
    wanted = job.settings.components
    images = {"auto": most_components(scene), "all": len(scene.indexes)}.get(str(wanted), wanted)
    bundle_bytes = DISK_BYTES_PER_IMAGE * min(int(images), scene.hs.count) if job.tunes else 0
    if not job.sharpens:
        if job.target:
            check_free_space(job.target, bundle_bytes)
        return None
    layout = job.layout(measured, scene, _runner(backend))
    if not (job.output and folder):
        return ArrayOutput(layout)
    shared = job.output, folder, layout, job.request.creation_options
    output: FileOutput | CompactOutput
    if is_compact(job.output):
        output = CompactOutput(*shared, scene.sampling, int(images))
    else:
        output = FileOutput(*shared, cog=job.request.format == "cog")
    resources.callback(output.close)
    with job.stopwatch("write"):
        output.begin(bundle_bytes)
    return output


def _components(job: Job, scene: Scene) -> Components | None:
    if not job.method.finds_components:
        return None
    wanted = job.settings.components
    with job.stopwatch("components"):
        return find_components(scene, None if isinstance(wanted, str) else wanted)


def _weights(
    job: Job,
    tuning: Tuning | None,
    scene: Scene,
    components: Components | None,
    folder: Path | None,
) -> Bundle | None:
    if job.bundle or not job.method.training:
        return job.bundle
    with job.stopwatch("tune"):
        if tuning:
            bundle = tuning.run(scene, components, folder)
        else:
            bundle = untuned_bundle(job, scene, components)
        if job.request.save_bundle or not job.sharpens:
            bundle = replace(bundle, fitted=freeze(job.scene, scene, job.method, components))
    job.inputs.check()
    if job.request.save_bundle:
        with job.stopwatch("write"):
            mark = None if job.sharpens else digest(job.fingerprint)
            write_bundle(bundle, job.request.save_bundle, job.request.bundle_precision, mark)
    return bundle


def _result(
    job: Job,
    scene: Scene,
    components: Components | None,
    bundle: Bundle | None,
    backend: Backend | None,
    output: Output,
    expected: Sequence[Mapping[str, Any]],
) -> Result:
    steps = [bundle.bands[position].steps if bundle else None for position in job.positions]
    bands = [
        BandResult(index + 1, band.wavelength, **asdict(quality), steps=count, **more)
        for index, band, quality, count, more in zip(
            scene.indexes, scene.bands, output.qualities, steps, expected, strict=True
        )
    ]
    stripes = components.basis.stripes if components and job.method.mixes_components else {}
    warn_of_bands(job, bands, output.encoding.dtype)
    inner = scene.without_margin()
    excluded = excluded_share(inner)
    findings = Findings(
        detail_share(inner, job.method),
        excluded,
        scene.geometry.gain_is_rough,
        job.method.bound is not None,
        [band.band for band in bands if max(band.clipped, band.floored or 0) >= NOTABLE],
    )
    return Result(
        output=job.output,
        method=job.request.method,
        **_runner(backend),
        ratio=scene.stated_ratio,
        shift=scene.geometry.shift,
        mtf_gain=scene.geometry.mtf_gain,
        settings=job.settings,
        seconds=job.stopwatch.seconds(),
        bands=bands,
        components=_component_results(components, bundle)
        if components and job.method.mixes_components
        else [],
        guide_bands=scene.guide.count,
        guide_gamma=scene.geometry.guide_gamma,
        guide_fit=scene.guide_fit,
        spectrometers=describe_spectrometers(scene),
        field=describe_field(inner),
        excluded=excluded,
        striped_bands=[index + 1 for index in scene.indexes if index in stripes],
        quality=job.request.quality,
        guide_shifts=list(scene.geometry.guide_shifts),
        scatter=describe_scatter(scene),
        verdict=verdict(bands, job.settings.gamma, scene.guide_fit, findings),
        mtf_gain_is_rough=scene.geometry.gain_is_rough,
        repeats=scene.geometry.repeats,
        align_to=job.request.align_to,
        uncertainty=job.request.uncertainty,
    )


def _component_results(components: Components, bundle: Bundle | None) -> list[ComponentResult]:
    records = bundle.components if bundle else ()
    return [
        ComponentResult(
            rank + 1, share, records[min(rank, len(records) - 1)].steps if records else None
        )
        for rank, share in enumerate(components.basis.shares.tolist())
    ]
