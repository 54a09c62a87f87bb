"""Makes the output bands in turn. Other threads read and draft the next, and write the last."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from itertools import starmap
from pathlib import Path
from typing import Any, TypeVar

from rhopnn.runs.compact_output import CompactOutput
from rhopnn.runs.job import Job
from rhopnn.runs.memory import Budget
from rhopnn.runs.output import ArrayOutput, FileOutput
from rhopnn.runs.progress import track
from rhopnn_runtime.system import usable_threads
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.quantising import takes_16_bits
from rhopnn_scenes.fusion.arrays.shelf import Shelf
from rhopnn_scenes.fusion.components.images import Components
from rhopnn_scenes.fusion.methods.model import Model, Standardised
from rhopnn_scenes.fusion.rendering.band_by_band import BandByBand
from rhopnn_scenes.fusion.rendering.compact import CompactSharpener
from rhopnn_scenes.fusion.rendering.mixer import Mixer
from rhopnn_scenes.fusion.rendering.sharpener import Draft, PixelSharpener, Sharpener, floor_of
from rhopnn_scenes.scene.scene import Scene

T = TypeVar("T")
Output = ArrayOutput | FileOutput | CompactOutput


def make_bands(
    job: Job,
    scene: Scene,
    components: Components | None,
    bundle: Bundle | None,
    backend: Backend | None,
    output: Output,
    budget: Budget,
    scratch: Path | None,
) -> None:
    """Continues from the bands that `output` already holds."""
    stopwatch, done, total = job.stopwatch, len(output.qualities), len(scene.indexes)
    if done == total:
        return
    with (
        ThreadPoolExecutor(usable_threads()) as pool,
        ThreadPoolExecutor(1) as reader,
        ThreadPoolExecutor(1) as drafter,
        ThreadPoolExecutor(1) as writer,
    ):
        with stopwatch("prepare"):
            models = _models(
                job, scene, components, backend, HostArrays(pool, Shelf(scratch=scratch)), budget
            )
        sources = _sources(job, scene, models, components, bundle, backend, reader)
        models[0].arrays.tidy()
        shared = output.encoding, job.method.bound, stopwatch
        sharpeners: list[Sharpener[Any]] = [
            CompactSharpener(model, *shared, output)
            if isinstance(output, CompactOutput)
            else PixelSharpener(model, *shared)
            for model in models
        ]
        bands = _ahead(starmap(Standardised.of, scene.read_bands(done)), reader)

        def draft(position: int, band: Standardised) -> tuple[Draft, float]:
            floor = (
                floor_of(scene.bands[position], band.least) if job.method.has_floor else -math.inf
            )
            return sources[scene.spectrometer_of(position)].draft(position, band), floor

        drafts: Iterator[tuple[Draft, float]] = map(draft, range(done, total), bands)
        # A GPU takes work from one thread, and band by band all drafts share one image.
        if job.method.mixes_components and isinstance(models[0].arrays, HostArrays):
            drafts = _ahead(drafts, drafter)
        writing: Future[None] = writer.submit(lambda: None)
        for position in track(range(done, total), "Sharpening", total, job.request.progress, done):
            made, quality = sharpeners[scene.spectrometer_of(position)].sharpen(*next(drafts))
            with stopwatch("write"):
                writing.result()
            job.inputs.check()
            writing = writer.submit(output.add, made, quality)
        with stopwatch("write"):
            writing.result()


def _models(
    job: Job,
    scene: Scene,
    components: Components | None,
    backend: Backend | None,
    host: HostArrays,
    budget: Budget,
) -> list[Model]:
    """One for each spectrometer."""
    count = components.basis.count if components and job.method.mixes_components else 0
    arrays = budget.arrays(scene, count, backend, host)
    context = components.context(scene) if components else ()
    return Model.for_spectrometers(scene, job.method, arrays, context)


def _sources(
    job: Job,
    scene: Scene,
    models: list[Model],
    components: Components | None,
    bundle: Bundle | None,
    backend: Backend | None,
    reader: Executor,
) -> Sequence[Mixer | BandByBand]:
    weights = job.weights_of(bundle, job.positions) if bundle else lambda position: None
    if not (components and job.method.mixes_components):
        noise = components.noise.tolist() if components else [0.0] * len(job.positions)
        return [BandByBand(model, backend, weights, noise, job.stopwatch) for model in models]
    shared = components, job.settings.gamma, takes_16_bits(job.dtype), job.stopwatch
    mixers, arrays = [Mixer(model, *shared) for model in models], models[0].arrays
    detail = arrays.lasting(scene.guide.shape)
    wanted, basis = set(map(scene.spectrometer_of, range(len(scene.indexes)))), components.basis
    images = components.scene.read_bands() if components.scene else iter(())
    coming = enumerate(_ahead(starmap(Standardised.of, images), reader))
    for number, image in track(coming, "Components", basis.count, job.request.progress):
        if basis.spectrometers[number] in wanted:
            pays, most = (
                number < basis.leading or _has_weights(bundle, number),
                job.request.networks,
            )
            network = backend if (pays if most is None else number < most) else None
            mixers[basis.spectrometers[number]].sharpen_component(
                number, image, network, weights(number), detail
            )
            arrays.tidy()
    for mixer in mixers:
        mixer.finish_components()
    return mixers


def _has_weights(bundle: Bundle | None, number: int) -> bool:
    """What a bundle has learned is always used. Before version 3, so were its shipped weights."""
    if not bundle:
        return False
    return bundle.format_version < 3 or any(record.tuned for record in bundle.components[number:])


def _ahead(items: Iterator[T], thread: Executor) -> Iterator[T]:
    """Yields the items, while `thread` fetches the next one."""
    coming = thread.submit(next, items, None)
    while (item := coming.result()) is not None:
        coming = thread.submit(next, items, None)
        yield item
