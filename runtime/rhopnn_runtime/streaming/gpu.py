"""The runner for a GPU. The engine makes the components, and one kernel makes the stored pixels.
While that works on one tile, the next goes up and the last comes down."""

import math
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu, require_driver
from rhopnn_runtime.cuda.pool import Block
from rhopnn_runtime.engines.choosing import TimedParts
from rhopnn_runtime.engines.onnxruntime import OnnxEngine, cuda_runtime
from rhopnn_runtime.engines.tensorrt import TensorRtEngine, its_reason, plan_key, prepare_graph
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.files.cache import cached
from rhopnn_runtime.files.graph import COMPONENTS, ERROR, HIDDEN, LOWEST, REST
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.filters import Banded
from rhopnn_runtime.method.gaps import GAP
from rhopnn_runtime.method.inputs import Steering
from rhopnn_runtime.streaming.memory import Panel
from rhopnn_runtime.streaming.runner import Done, Job, Runner, engine_inputs

_FLOAT = np.dtype(np.float32)
_ALIGNMENT = 64  # floats: TensorRT wants each tensor at a multiple of 256 bytes
_CHECKED_COLUMNS = 8  # HS pixels


class GpuRunner(Runner):
    """The engine has the GPU's stream, and the copies have another. Steps take turns at two sets of
    inputs on the device, and tiles at two outputs."""

    lag = 1

    def __init__(self, file: StreamFile, name: str, index: int, precision: str) -> None:
        require_driver()
        if name == "onnxruntime":
            cuda_runtime()
        super().__init__(file)
        self.name, self.device, self.precision = name, f"cuda:{index}", precision
        self.gpu, self._graph = Gpu(index), file.graphs[precision]
        self._busy: Job | None = None
        self._outputs: list[tuple[int, Block, Block] | None] = [None, None]  # size, pixels, errors
        self._error_step = -(-self._graph.outputs[ERROR][1] // _ALIGNMENT) * _ALIGNMENT
        try:
            with self.current():
                self._start()
                self.load(file)
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        gpu, graph = self.gpu, self._graph
        gpu.compile()
        self._copies = gpu.driver.Stream()
        *self._inputs, self._factors = (
            {name: gpu.allocate(4 * math.prod(shape)) for name, shape in shapes.items()}
            for shapes in (graph.inputs, graph.inputs, graph.outputs)
        )
        self._engine: TensorRtEngine | OnnxEngine
        if self.name == "onnxruntime":
            self._engine = OnnxEngine(gpu, graph.asking())
            return
        self._engine = engine = TensorRtEngine(gpu)
        blank = graph.blank()

        def build() -> bytes:
            if plan := prepare_graph(engine.trt, blank, graph.weights).plan():
                return plan
            raise UnavailableError(
                f"TensorRT {engine.trt.__version__} cannot build the stream's engine for "
                f"{gpu.describe()}{its_reason()}; try fewer lines or bands in a tile"
            )

        engine.open_built(partial(cached, "stream.plan", plan_key(gpu, blank), build))
        engine.start({name: (x.shape, x.dtype) for name, x in graph.weights.items()})

    def current(self) -> AbstractContextManager[None]:
        return self.gpu.current()

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return self.gpu.pinned(shape, dtype)

    def inject(self, number: int) -> None:
        self._engine.load(self._graph.weights_from(self.file.passes[number]))
        self._tables: list[Block] = []  # keeps them on the device
        self._mixing = self._table(self.file.passes[number]["bands.mixing"])
        self._geometries = [
            (
                self._table(bands),
                np.int32(len(bands)),
                *self._taps(short.rows, nearest.rows),
                *self._taps(short.columns, nearest.columns),
            )
            for bands, short, nearest in self.pass_of(number)[1].geometries
        ]

    def _table(self, values: np.ndarray) -> np.uintp:
        self._tables.append(block := self.gpu.allocate(values.nbytes))
        self.gpu.upload(values, int(block))
        return np.uintp(int(block))

    def _taps(self, short: Banded, nearest: Banded) -> tuple[np.uintp, np.uintp, np.int32]:
        starts = np.array([short.starts, nearest.starts])
        return self._table(starts), self._table(short.weights), np.int32(short.weights.shape[1])

    def run(self, job: Job) -> list[Done]:
        before, self._busy = self._busy, None
        pixels, steps = self._output(job, False), self._steps()
        _, stored, errors = self._output_on_device(pixels.nbytes, len(steps))
        for done, (number, panel) in enumerate(steps):
            self._upload(self._part_of(job, number, panel))
            self.gpu.synchronize()  # the step before
            if len(self.file.passes) > 1 and not panel.given.start:
                self.inject(number)
            target, left = self._target(pixels, number, panel)
            address = int(stored) + target.ctypes.data - pixels.ctypes.data
            self._compute(job, target, address, left, int(errors) + 4 * self._error_step * done)
        finished = [self._download(before)] if before else []
        self._outputs.reverse()
        self._busy = job
        return finished

    def drain(self) -> list[Done]:
        before, self._busy = self._busy, None
        self.gpu.synchronize()
        return [self._download(before)] if before else []

    def _output_on_device(self, size: int, steps: int) -> tuple[int, Block, Block]:
        if self._outputs[0] is None or self._outputs[0][0] != size:
            self._outputs[0] = None
            self._outputs[0] = (
                size,
                self.gpu.allocate(size),
                self.gpu.allocate(4 * self._error_step * steps),
            )
        assert self._outputs[0]
        return self._outputs[0]

    def _upload(self, job: Job) -> None:
        self._inputs.reverse()
        for name, values in engine_inputs(self._graph, job).items():
            if not (name in job._fields and values.flags.c_contiguous):  # else it is pinned already
                values, given = self._memory(f"staged {name}", values.shape, _FLOAT), values
                values[...] = given
            self.gpu.driver.memcpy_htod_async(int(self._inputs[0][name]), values, self._copies)
        self._copies.synchronize()

    def _compute(self, job: Job, target: np.ndarray, address: int, left: int, errors: int) -> None:
        """`target` has the layout of the pixels at `address`."""
        graph = self._graph
        factors = {name: int(x) for name, x in self._factors.items()} | {ERROR: errors}
        self._engine.execute(
            {name: (int(self._inputs[0][name]), shape) for name, shape in graph.inputs.items()},
            {name: (factors[name], shape) for name, shape in graph.outputs.items()},
        )
        assert job.encoding.native_rule
        (limits, code) = job.encoding.native_rule
        (_, count, height, width) = graph.outputs[COMPONENTS]
        components, rest, lowest, hidden = (
            np.uintp(factors[n]) for n in (COMPONENTS, REST, LOWEST, HIDDEN)
        )
        steps = (step // target.itemsize for step in target.strides[:2])
        before = [components, np.int32(count), self._mixing, np.float32(job.scale), rest, lowest]
        before += *map(np.int32, graph.outputs[REST][2:]), hidden
        after = np.int32(code), *map(np.float64, limits[:-1]), np.uintp(address)
        after += (*map(np.int32, (*steps, height, width, left, target.shape[2])),)
        for geometry in self._geometries:
            self.gpu.launch_over(
                height * target.shape[2], "render_bands", *before, *geometry, *after
            )

    def _download(self, job: Job) -> Done:
        assert self._outputs[1]
        pixels = self._output(job, False)
        errors = self._memory(ERROR, (len(self._steps()), self._error_step), _FLOAT)
        for target, source in zip(
            (self._kept["output"], errors), self._outputs[1][1:], strict=True
        ):
            self.gpu.driver.memcpy_dtoh_async(target, int(source), self._copies)
        self._copies.synchronize()
        errors = self._errors(errors[:, : self._graph.outputs[ERROR][1]])
        return Done(pixels.copy("K") if job.copy else pixels, errors)

    def timed_parts(self, job: Job) -> TimedParts:
        self.run(job)
        self.drain()
        step = self._steps()[0]
        target, left = self._target(self._output(job, False), *step)
        assert self._outputs[1]
        _, stored, errors = self._outputs[1]

        def compute() -> None:
            self._compute(job, target, int(stored), left, int(errors))
            self.gpu.synchronize()

        return TimedParts(
            partial(self._upload, self._part_of(job, *step)), compute, partial(self._download, job)
        )

    def self_check(self) -> float:
        """Without its networks, the engine must leave flat ground flat, and keep a gap to itself.
        Placeholders for weights would not."""
        numbers, panel = self.file.passes[0], self._steps()[0][1]
        with self.current():
            silent = {name: x * (not name.startswith("network")) for name, x in numbers.items()}
            self._engine.load(self._graph.weights_from(silent))
            job = Job(*self.windows(), (True, True), Steering(), Encoding(_FLOAT, None))
            job, levels = self._part_of(job, 0, panel), abs(numbers["cube.means"]) + 1
            job.cube[...] = levels[:, None, None]
            job.guide[...] = self.file.watching["screen.guide_means"][:, None, None]
            job.cube[:, self.design.tiling.margins[0], 0] = GAP
            found = self._a_corner(
                job, Panel(panel.given, slice(0, min(_CHECKED_COLUMNS, panel.kept.stop)))
            )
            self.inject(0)
        mixes = numbers.get("bands.mixes", np.eye(len(levels))[list(self.design.outputs)])
        errors = (
            abs(found - (mixes @ levels)[:, None, None])
            / (abs(mixes) @ levels + 1e-30)[:, None, None]
        )
        gaps, error = np.isnan(found).mean((1, 2)), float(np.nanmax(errors, initial=0))
        if not error < 0.01 or gaps.max() * found[0].size > 4 * math.prod(
            self.design.tiling.ratios
        ):
            raise UnavailableError(
                f"{self.name} failed its self-check: flat ground is off by {error:.2g} of its "
                f"level, and one missing pixel has become {gaps.max():.0%} of the ground"
            )
        return error

    def _a_corner(self, job: Job, panel: Panel) -> np.ndarray:
        _, bands, *_ = self._graph.outputs[REST]
        layout = np.empty(
            (bands, self._graph.outputs[COMPONENTS][2], self._on_guide(panel.kept).stop), _FLOAT
        )
        block = self.gpu.allocate(layout.nbytes)
        self._upload(job)
        self._compute(job, layout, int(block), 0, int(self._factors[ERROR]))
        return self.gpu.download(int(block), layout.shape)

    def close(self) -> None:
        with self.current():
            self.gpu.settle()
            if engine := vars(self).pop("_engine", None):
                engine.close()
            for name in ("_inputs", "_factors", "_outputs", "_tables", "_busy", "_copies"):
                vars(self).pop(name, None)
            super().close()
            self.gpu.release()
