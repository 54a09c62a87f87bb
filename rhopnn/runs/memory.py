"""Shares the memory that a run may use between the host and the GPU.

The sizes are upper bounds, from the peaks that benchmarks/full_size.py measures. They leave out the
guide-sized images that last, because those can go to scratch files.
"""

import math

from rhopnn.runs.job import Job
from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.system import available_memory, resident_memory, usable_threads
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Arrays
from rhopnn_scenes.fusion.components.basis import MOST_COMPONENTS
from rhopnn_scenes.scene.scene import Scene

_PYTHON, _TORCH, _PER_THREAD, _READING = 110e6, 300e6, 10e6, 100e6
_ANY_SCENE = 70e6  # registration and the network work on blocks of a fixed size
_PER_SAMPLED_VALUE, _MOST_SAMPLED = 26, 260e6  # the sample of the cube that components come from
_PER_HS_PIXEL, _PER_HS_PIXEL_BESIDE_A_GPU, _PER_COMPONENT = 330, 60, 16
_FOR_SEVERAL_BANDS, _PER_GUIDE_BAND = 550, 60  # more for each HS pixel
_REPORT, _REPORT_PER_PIXEL = 600e6, 38
_DEFAULT_SHARE = 0.6  # of the available memory, which other programs and the file cache need too
_DEFAULT_SHELF = 1.3e9  # more would gain little, since the system caches the scratch files


class Budget:
    """Refuses at once a job whose --max-memory is too small for any plan."""

    def __init__(self, job: Job) -> None:
        self._job, self._given = job, job.request.max_memory
        self._available, self._at_start = available_memory() or math.inf, resident_memory()
        self.check()
        if self._given is None and (least := self._least(None)) > self._available:
            warn(
                f"the run may need {_size(least)} of memory, but only {_size(self._available)} is "
                "available; if it is killed, cut the job down with --bounds"
            )

    def check(self, backend: Backend | None = None) -> None:
        if self._given is not None and (least := self._least(backend)) > self._given:
            raise InputError(
                f"--max-memory {_size(self._given)} is too small for this run; the least that "
                f"would do is {_size(least)}. Raise it, or cut the job down with --bounds"
            )

    def _least(self, backend: Backend | None) -> float:
        job, scene = self._job, self._job.scene
        values = scene.hs.count * math.prod(scene.sampling.hs_shape)
        stages = [min(_PER_SAMPLED_VALUE * values, _MOST_SAMPLED), self._working(scene, False)]
        if job.request.report:
            stages.append(_REPORT + _REPORT_PER_PIXEL * math.prod(scene.guide.shape))
        has_torch = job.tunes or job.request.backend == "torch"
        libraries = _PYTHON + _PER_THREAD * usable_threads() + _TORCH * has_torch
        device = backend.device_bytes if backend else 0
        return libraries + _ANY_SCENE + max(stages) + self._cube_bytes + device

    @property
    def _cube_bytes(self) -> int:
        """Those of an output that is kept in memory, with its mask."""
        job = self._job
        pixels = len(job.scene.indexes) * math.prod(job.scene.guide.shape)
        return pixels * (job.dtype.itemsize + 1) * (job.sharpens and not job.output)

    def _working(self, scene: Scene, beside_a_gpu: bool) -> float:
        """What the host needs for a while, at the worst moment."""
        bands, wanted = scene.guide.count, self._job.settings.components
        # Preparing the guide, or else three bands: one is made, one written and one read back.
        per_pixel = max(10 + scene.guide.dtype.itemsize, 4 + 3 * self._job.dtype.itemsize)
        per_hs = _PER_HS_PIXEL_BESIDE_A_GPU if beside_a_gpu else _PER_HS_PIXEL
        per_hs += (
            _PER_COMPONENT * max(wanted - MOST_COMPONENTS, 0) if isinstance(wanted, int) else 0
        )
        if bands > 1:
            per_pixel, per_hs = per_pixel + 8, per_hs + _FOR_SEVERAL_BANDS + _PER_GUIDE_BAND * bands
        pixels, hs_pixels = map(math.prod, (scene.guide.shape, scene.sampling.hs_shape))
        return (
            min(_READING, 6 * hs_pixels * scene.hs.count) + per_pixel * pixels + per_hs * hs_pixels
        )

    def arrays(
        self, scene: Scene, components: int, backend: Backend | None, host: HostArrays
    ) -> Arrays:
        """Where the bands are made. Also sets how much of its images `host` keeps in memory."""
        grown = max((resident_memory() or 0) - (self._at_start or 0), 0)
        held = _PYTHON + _PER_THREAD * usable_threads() + grown + self._cube_bytes
        arrays: Arrays = host
        limit = self._given or _DEFAULT_SHARE * self._available
        if backend:
            shares = self._given is not None or backend.shares_memory
            held += backend.device_bytes * shares
            left = (self._given or self._available) - held - self._working(scene, True)
            arrays = backend.arrays(scene, components, host, left if shares else math.inf)
            if shares and arrays is not host:
                limit = 0  # the device has been given all the room
        room = max(limit - held - self._working(scene, arrays is not host), 0)
        host.shelf.room = room if self._given else min(room, _DEFAULT_SHELF)
        return arrays


def _size(size: float) -> str:
    """As --max-memory takes it, rounded up."""
    return f"{math.ceil(size / 1e7) / 100:g}G" if size >= 1e9 else f"{math.ceil(size / 1e6)}M"
