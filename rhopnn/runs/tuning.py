"""Makes a scene's bundle: by tuning, with checkpoints, or from the shipped weights alone."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from threadpoolctl import threadpool_limits

from rhopnn.runs.checkpoints import Checkpoints
from rhopnn.runs.job import Job
from rhopnn.runs.progress import track
from rhopnn_runtime.cuda.hardware import has_nvidia_gpu
from rhopnn_runtime.errors import require
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.version import VERSION
from rhopnn_scenes.bundles.bundle import BandRecord, Bundle, weight_sources
from rhopnn_scenes.bundles.matching import match_bands
from rhopnn_scenes.bundles.shipped import shipped_weights
from rhopnn_scenes.fusion.components.images import Components
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import learned_settings

DISK_BYTES_PER_IMAGE = 700_000  # its weights in a checkpoint, and their copy in a bundle


class Tuning:
    """Making one checks all that could refuse the job, and `run` does the work."""

    def __init__(self, job: Job, resources: ExitStack) -> None:
        self._job, self._warm_start = job, None
        if init := job.request.init:
            self._warm_start = job.weights_of(init, match_bands(init, job.scene))
        self._importing = _import_meanwhile(job, resources)
        if not self._importing:
            _ = self.device

    @cached_property
    def device(self) -> Any:
        if self._importing:
            self._importing.exception()  # waits; a failure is met again below, and explained
        require("torch", "train", "add --no-tune to sharpen without it" * self._job.sharpens)
        from rhopnn_train.devices import torch_device

        return torch_device(self._job.request.device)

    @property
    def precision(self) -> str:
        device, wanted = self.device, network_precision(self._job)
        from rhopnn_train.devices import torch_precision

        # float16 is for inference only, because its gradients would underflow.
        return torch_precision("float32" if wanted == "float16" else wanted, device)

    def why_not_on_a_gpu(self) -> str | None:
        from rhopnn_train.devices import cuda_problem

        return cuda_problem()

    def run(self, scene: Scene, components: Components | None, workspace: Path | None) -> Bundle:
        device, precision = self.device, self.precision
        from rhopnn_train.devices import tuning_threads
        from rhopnn_train.tuning.patches import Regions
        from rhopnn_train.tuning.tuner import Tuner

        job, images = self._job, _images(self._job, scene, components)
        if images is None:
            return untuned_bundle(job, scene, components)
        blank = _blank_records(images)
        if components and job.method.mixes_components:
            images = replace(images, indexes=images.indexes[: components.basis.leading])
        regions = Regions(images, job.method, components, bool(job.settings.reduced_scale))
        tuner = Tuner(regions, job.settings, device, precision, self._warm_start)
        checkpoints = Checkpoints(workspace)
        if state := checkpoints.recover():
            tuner.restore(state)
        done, total = len(checkpoints.records), len(images.indexes)
        tuned = track(tuner.run(done), "Tuning", total, job.request.progress, done)
        with threadpool_limits(tuning_threads(), "openmp"):  # the native code's, beside torch's
            for record, weights in tuned:
                checkpoints.add(record, weights, tuner.state())

        def weights_of(position: int) -> Weights:
            if position < total:
                return checkpoints.weights(position)
            return shipped_weights(scene.sampling.ratio)

        return _bundle(job, scene, components, [*checkpoints.records, *blank[total:]], weights_of)


def _import_meanwhile(job: Job, resources: ExitStack) -> Future[ModuleType] | None:
    """Importing torch takes seconds, in which the inputs can be read and registered. That is done
    only where torch is installed and will run on the CPU, since nothing is then left to refuse."""
    device = job.request.device
    on_the_cpu = device == "cpu" or (device == "auto" and not has_nvidia_gpu())
    if "torch" in sys.modules or not (on_the_cpu and find_spec("torch")):
        return None
    thread = resources.enter_context(ThreadPoolExecutor(1))
    return thread.submit(import_module, "torch")


def untuned_bundle(job: Job, scene: Scene, components: Components | None) -> Bundle:
    images = _images(job, scene, components)
    records = _blank_records(images) if images else [BandRecord(1)]
    return _bundle(job, scene, components, records, lambda _: shipped_weights(scene.sampling.ratio))


def network_precision(job: Job) -> str:
    wanted, training = job.request.precision, job.method.training
    return training.precision if training and wanted == "auto" else wanted


def _images(job: Job, scene: Scene, components: Components | None) -> Scene | None:
    """The scene whose bands the network sees. None if no band of the cube varies."""
    return components.scene if components and job.method.mixes_components else scene


def _blank_records(scene: Scene) -> list[BandRecord]:
    pairs = zip(scene.indexes, scene.bands, strict=True)
    return [BandRecord(index + 1, band.wavelength, band.fwhm) for index, band in pairs]


def _bundle(
    job: Job,
    scene: Scene,
    components: Components | None,
    records: Sequence[BandRecord],
    weights: Callable[[int], Weights],
) -> Bundle:
    bands = list(records)
    if components and job.method.mixes_components:
        bands = _blank_records(scene)
        for position, blank in enumerate(bands):
            if (rank := components.strongest(position)) is not None:
                names = {"band": blank.band, "wavelength": blank.wavelength, "fwhm": blank.fwhm}
                bands[position] = replace(records[rank], component=rank + 1, **names)  # type: ignore[arg-type]
    return Bundle(
        settings=learned_settings(job.settings),
        scaling=job.method.scaling,
        ratio=scene.stated_ratio,
        mtf_gain=scene.geometry.mtf_gain,
        shift=scene.geometry.shift,
        source_bands=scene.hs.count,
        bands=bands,
        software=f"rhopnn {VERSION}",
        **weight_sources(weights, bands, records if job.method.mixes_components else ()),
    )
