"""Runs the forward pass on one tile after another, and makes its pixels."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.engines.choosing import TimedParts
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.graph import CUBE, GUIDE, Graph
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import shape_of
from rhopnn_runtime.image.workers import Workers
from rhopnn_runtime.method.forward import Forward
from rhopnn_runtime.method.host import HostOperations
from rhopnn_runtime.method.inputs import Steering
from rhopnn_runtime.streaming.memory import Budget, Panel, needed, panels
from rhopnn_runtime.streaming.rendering import Renderer


class Job(NamedTuple):
    """One tile. The two images are the runner's `windows`, or parts of them."""

    cube: np.ndarray
    guide: np.ndarray
    gaps: tuple[bool, bool]  # whether each has any
    steering: Steering
    encoding: Encoding
    by_line: bool = False  # whether the output lies in memory line by line (BIL), or band by band
    copy: bool = True

    @property
    def scale(self) -> float:
        return 1.0 if self.steering.scale is None else self.steering.scale.item()


class Done(NamedTuple):
    pixels: np.ndarray  # (bands, rows, columns)
    errors: np.ndarray


class Runner(ABC):
    """All methods but `close` need `current` to be in force."""

    name: str
    device, precision = "cpu", "float32"
    lag = 0  # how many tiles later `run` gives a result

    def __init__(self, file: StreamFile) -> None:
        self.file, self.design, self.workers = file, file.design, Workers()
        self._passes: dict[int, tuple[Forward, Renderer]] = {}
        self._kept: dict[str, np.ndarray] = {}

    def current(self) -> AbstractContextManager[None]:
        return nullcontext()

    def load(self, file: StreamFile) -> None:
        """Takes the numbers of a file of the same design, for the tiles that follow."""
        self.file, self._passes = file, {}
        self.inject(0)

    @abstractmethod
    def inject(self, number: int) -> None:
        """Puts the weights of one pass into the engine."""

    @abstractmethod
    def run(self, job: Job) -> list[Done]:
        """Starts on a tile, and returns the one that is finished, if any."""

    def drain(self) -> list[Done]:
        """Waits for the tile that is still in work, if any."""
        return []

    def timed_parts(self, job: Job) -> TimedParts:
        return TimedParts(lambda: None, partial(self.run, job), lambda: None)

    def self_check(self) -> float:
        return 0.0

    def keep_to(self, budget: Budget) -> None:
        if (over := needed(self.file, self.design, budget, True) - budget.room) > 0:
            raise InputError(
                f"this stream file's engine needs {over / 1e6:.0f} MB more than max_memory leaves "
                "it; export it again with --max-memory, or with fewer --lines"
            )

    def close(self) -> None:
        self._kept.clear()
        self._passes.clear()
        self.workers.close()

    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """The memory for a tile's cube and guide, over the whole swath."""
        tiling, sensor = self.design.tiling, self.file.sensor
        window = tiling.given[0], slice(0, sensor.columns)
        cube = (sensor.cube_bands, *shape_of(window))
        guide = (self.design.guide_bands, *shape_of(tiling.on_guide(window)))
        return self._memory(CUBE, cube, np.dtype("f4")), self._memory(GUIDE, guide, np.dtype("f4"))

    def pass_of(self, number: int) -> tuple[Forward, Renderer]:
        if number not in self._passes:
            forward = Forward(self.design, self._operations(number))
            self._passes[number] = forward, Renderer(forward.bands, self.workers)
        return self._passes[number]

    def nearest(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each band that is made: the row and the column of the HS pixel, near the tile, that
        lies over each row and each column of the output."""
        found = []
        for number in range(len(self.file.passes)):
            by_band: dict[int, tuple[np.ndarray, np.ndarray]] = {}
            for bands, _, nearest in self.pass_of(number)[1].geometries:
                columns = [
                    nearest.columns.starts[
                        self._on_guide(slice(k.start - g.start, k.stop - g.start))
                    ]
                    + g.start
                    for g, k in panels(self.design, self.file.sensor.columns)
                ]
                by_band |= dict.fromkeys(
                    bands.tolist(), (nearest.rows.starts, np.concatenate(columns))
                )
            found += [by_band[band] for band in sorted(by_band)]
        return found

    def _operations(self, number: int) -> HostOperations:
        return HostOperations(self.file.passes[number], self.workers)

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return np.empty(shape, dtype)

    def _memory(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The same array for as long as the same kind is asked for."""
        if name not in self._kept or (self._kept[name].shape, self._kept[name].dtype) != (
            shape,
            dtype,
        ):
            self._kept.pop(name, None)
            self._kept[name] = self._allocate(shape, dtype)
        return self._kept[name]

    def _output(self, job: Job, is_fresh: bool) -> np.ndarray:
        tiling, dtype = self.design.tiling, job.encoding.dtype
        rows, columns = shape_of(
            tiling.on_guide((slice(0, tiling.tile[0]), slice(0, self.file.sensor.columns)))
        )
        shape = (rows, self.file.made, columns) if job.by_line else (self.file.made, rows, columns)
        pixels = np.empty(shape, dtype) if is_fresh else self._memory("output", shape, dtype)
        return pixels.swapaxes(0, 1) if job.by_line else pixels

    def _steps(self) -> list[tuple[int, Panel]]:
        """Each pass on each panel."""
        across = panels(self.design, self.file.sensor.columns)
        return [(number, panel) for number in range(len(self.file.passes)) for panel in across]

    def _part_of(self, job: Job, number: int, panel: Panel) -> Job:
        sensor, trust = self.file.sensor, job.steering.trust
        bands = (
            slice(sensor.bands[number] - 1, sensor.bands[number]) if sensor.by_band else np.s_[:]
        )
        return job._replace(
            cube=job.cube[bands, :, panel.given],
            guide=job.guide[..., self._on_guide(panel.given)],
            steering=job.steering._replace(
                trust=None if trust is None else trust[..., panel.given]
            ),
        )

    def _target(self, pixels: np.ndarray, number: int, panel: Panel) -> tuple[np.ndarray, int]:
        """The pixels that a step makes, and the column of its panel at which they start."""
        count, columns = len(pixels) // len(self.file.passes), self._on_guide(panel.kept)
        bands = slice(number * count, (number + 1) * count)
        return pixels[bands, :, columns], columns.start - self._on_guide(panel.given).start

    def _on_guide(self, columns: slice) -> slice:
        return self.design.tiling.on_guide((columns, columns))[1]

    def _errors(self, of_steps: np.ndarray) -> np.ndarray:
        """Each band's is that of its worst panel."""
        return np.fmax.reduce(
            of_steps.reshape(len(self.file.passes), -1, of_steps.shape[-1]), axis=1
        ).ravel()


def engine_inputs(graph: Graph, job: Job) -> dict[str, np.ndarray]:
    """An engine takes all of the steering, also where it changes nothing."""
    given = {CUBE: job.cube, GUIDE: job.guide, **job.steering._asdict()}
    return {
        name: np.full(shape, "shift" not in name, np.float32)
        if given[name] is None
        else given[name].astype(np.float32, copy=False)[None]
        for name, shape in graph.inputs.items()
    }
