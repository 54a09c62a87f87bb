"""The runners for a CPU: the native kernels, or else the stream's graph in ONNX Runtime."""

from abc import abstractmethod

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.engines.fft import FftNetwork
from rhopnn_runtime.engines.onnxruntime import cpu_session
from rhopnn_runtime.files.graph import COMPONENTS, ERROR, HIDDEN, LOWEST, REST
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.method.bands import Rest
from rhopnn_runtime.method.forward import Factors, Forward
from rhopnn_runtime.method.host import HostOperations
from rhopnn_runtime.method.network import WEIGHT_SHAPES
from rhopnn_runtime.method.operations import Numbers
from rhopnn_runtime.streaming.memory import Budget, within
from rhopnn_runtime.streaming.runner import Done, Job, Runner, engine_inputs


class _CpuRunner(Runner):
    @abstractmethod
    def _factors(self, forward: Forward, job: Job) -> Factors: ...

    def run(self, job: Job) -> list[Done]:
        pixels, errors = self._output(job, job.copy), []
        for number, panel in self._steps():
            if len(self.file.passes) > 1 and not panel.given.start:
                self.inject(number)
            forward, render = self.pass_of(number)
            factors = self._factors(forward, self._part_of(job, number, panel))
            render(factors, job.scale, job.encoding, *self._target(pixels, number, panel))
            errors.append(np.concatenate([rest.errors.ravel() for rest in factors.rests]))
            del factors  # the next step uses its memory
        return [Done(pixels, self._errors(np.array(errors)))]


class NativeRunner(_CpuRunner):
    name = "fft"

    def __init__(self, file: StreamFile) -> None:
        super().__init__(file)
        native.library()
        self._networks = [FftNetwork() for _ in range(file.design.networks)]
        self.load(file)

    def keep_to(self, budget: Budget) -> None:
        if (design := within(self.file, budget, False)) != self.design:
            self.design, self._passes = design, {}

    def inject(self, number: int) -> None:
        numbers = self.file.passes[number]
        for rank, network in enumerate(self._networks, 1):
            network.load({name: numbers[f"network{rank}.{name}"] for name in WEIGHT_SHAPES})

    def _operations(self, number: int) -> HostOperations:
        numbers = without_spare_components(self.file.passes[number])
        return HostOperations(numbers, self.workers, [one.infer for one in self._networks])

    def _factors(self, forward: Forward, job: Job) -> Factors:
        return forward(forward.prepare(job.cube, job.guide, job.gaps, job.steering), job.steering)


def without_spare_components(numbers: Numbers) -> Numbers:
    """A graph has as many as any scene of its sensor could need."""
    count = int(np.flatnonzero(numbers["images.live"]).max(initial=0)) + 1
    kept = {
        n: x[:count] if n.startswith(("images.", "context.")) else x for n, x in numbers.items()
    }
    return kept | {
        n: np.ascontiguousarray(kept[n][:, :count]) for n in ("images.slopes", "bands.mixing")
    }


class OnnxCpuRunner(_CpuRunner):
    name = "onnxruntime"

    def __init__(self, file: StreamFile) -> None:
        super().__init__(file)
        self._graph = file.graphs[self.precision]
        # Weights in the graph's own bytes run faster, but take a new session each time.
        self._takes_weights = len(file.passes) > 1
        if self._takes_weights:
            self._session = cpu_session(self._graph.asking(), self.workers.count)
        self.load(file)

    def inject(self, number: int) -> None:
        self._weights = self._graph.weights_from(self.file.passes[number])
        if not self._takes_weights:
            self._session = cpu_session(self._graph.holding(self._weights), self.workers.count)
            self._weights = {}

    def _factors(self, forward: Forward, job: Job) -> Factors:
        inputs = {**engine_inputs(self._graph, job), **self._weights}
        outputs = self._session.run([COMPONENTS, REST, LOWEST, ERROR, HIDDEN], inputs)
        components, *of_bands, hidden = (output[0] for output in outputs)
        rests = [Rest(*(x[own.part] for x in of_bands)) for own in forward.bands.parts]
        return Factors([components], rests, hidden)

    def close(self) -> None:
        self._session = None
        super().close()
