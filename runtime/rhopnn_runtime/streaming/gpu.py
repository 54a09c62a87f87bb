"""The runners for a GPU. While the engine works on one tile, the next goes up and the last comes
down."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from functools import partial

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.streaming.interface import CUBE, ERROR, GUIDE, SHARP, Graph
from rhopnn_runtime.streaming.runner import Runner, Tile
from rhopnn_scenes.backends.base import Stages
from rhopnn_scenes.backends.onnxruntime import CudaSession
from rhopnn_scenes.backends.tensorrt import Refits, expect, load_tensorrt


class GpuRunner(Runner):
    """The engine has the GPU's stream, and the copies have another. Tiles take turns at two sets
    of device buffers."""

    lag = 1

    def __init__(self, graph: Graph, index: int) -> None:
        super().__init__(graph)
        self.device, self.gpu = f"cuda:{index}", Gpu(index)
        self._turn, self._is_busy = 0, False
        try:
            with self.current():
                self.resources.callback(self._release)
                self._copies, shapes = self.gpu.driver.Stream(), graph.shapes.items()
                self._host = {name: self.gpu.pinned(shape, np.float32) for name, shape in shapes}
                self._buffers = [
                    {name: self.gpu.allocate(4 * math.prod(shape)) for name, shape in shapes}
                    for _ in range(2)
                ]
                self._start()
        except BaseException:
            self.close()
            raise

    def current(self) -> AbstractContextManager[None]:
        return self.gpu.current()

    @abstractmethod
    def _start(self) -> None:
        """Readies the engine, and registers its clean-up with `resources`."""

    @abstractmethod
    def _execute(self, addresses: Mapping[str, int]) -> None:
        """Queues one tile on the GPU's stream."""

    def run(self, cube: np.ndarray, guide: np.ndarray) -> list[Tile]:
        self.upload(cube, guide)
        self.gpu.synchronize()  # the tile before
        was_busy = self._is_busy
        self._execute(self._addresses())
        self._turn, self._is_busy = 1 - self._turn, True
        return [self.download(self._turn)] if was_busy else []

    def drain(self) -> list[Tile]:
        if not self._is_busy:
            return []
        self._is_busy = False
        self.gpu.synchronize()
        return [self.download(1 - self._turn)]

    def stages(self, cube: np.ndarray, guide: np.ndarray) -> Stages:
        def compute() -> None:
            self._execute(self._addresses())
            self.gpu.synchronize()

        self.drain()
        return Stages(
            partial(self.upload, cube, guide), compute, partial(self.download, self._turn)
        )

    def upload(self, cube: np.ndarray, guide: np.ndarray) -> None:
        for name, values in ((CUBE, cube), (GUIDE, guide)):
            self._host[name][0] = values
            target = int(self._buffers[self._turn][name])
            self.gpu.driver.memcpy_htod_async(target, self._host[name], self._copies)
        self._copies.synchronize()

    def _addresses(self) -> dict[str, int]:
        return {name: int(block) for name, block in self._buffers[self._turn].items()}

    def download(self, turn: int) -> Tile:
        for name in (SHARP, ERROR):
            source = int(self._buffers[turn][name])
            self.gpu.driver.memcpy_dtoh_async(self._host[name], source, self._copies)
        self._copies.synchronize()
        return self._host[SHARP][0], self._host[ERROR][0]

    def _drop(self, *names: str) -> None:
        """In this order, and while the CUDA context is still current."""
        with suppress(self.gpu.driver.Error):  # after a failure, that is the one to report
            self.gpu.synchronize()
        for name in names:
            vars(self).pop(name, None)

    def _release(self) -> None:
        self._drop("_buffers", "_host", "_copies")
        self.gpu.release()


class TensorRtRunner(GpuRunner):
    """`plans` gives the engine for this graph's shape, and takes whether to build it anew."""

    name = "tensorrt"

    def __init__(self, graph: Graph, index: int, plans: Callable[[Gpu, bool], bytes]) -> None:
        self._plans = plans
        super().__init__(graph, index)

    def _start(self) -> None:
        trt, logger = load_tensorrt(self.gpu)
        self.resources.callback(self._drop, "_context", "_refits", "_engine", "_runtime")
        self._runtime = trt.Runtime(logger)
        for rebuild in (False, True):  # a plan may be stale in a way that its key does not show
            self._engine = self._runtime.deserialize_cuda_engine(self._plans(self.gpu, rebuild))
            if self._engine is not None:
                break
        expect(self._engine is not None, "load the engine that it built", UnavailableError)
        kinds = {name: (x.shape, x.dtype.name) for name, x in self.graph.weights().items()}
        self._refits = Refits(self.gpu, trt.Refitter(self._engine, logger), kinds)
        self._context = self._engine.create_execution_context()
        action = "make an execution context, probably for lack of GPU memory"
        expect(self._context is not None, action, UnavailableError)

    def load(self, weights: Weights) -> None:
        self._refits.inject(weights)

    def _execute(self, addresses: Mapping[str, int]) -> None:
        for name, address in addresses.items():
            expect(self._context.set_tensor_address(name, address), f"bind {name}")
        expect(self._context.execute_async_v3(self.gpu.stream.handle), "run the engine")


class OnnxCudaRunner(GpuRunner):
    name = "onnxruntime"

    def _start(self) -> None:
        self._index = int(self.device.partition(":")[2])
        self.resources.callback(self._drop, "_session")
        graph = self.graph.graph_without_weights()
        self._session = CudaSession(graph, self._index, self.gpu.stream.handle)

    def load(self, weights: Weights) -> None:
        self.gpu.synchronize()  # a queued tile may still be reading the weights that this frees
        self._session.load(weights)

    def _execute(self, addresses: Mapping[str, int]) -> None:
        binding = self._session.binding
        for name, address in addresses.items():
            bind = binding.bind_input if name in (CUBE, GUIDE) else binding.bind_output
            bind(name, "cuda", self._index, np.float32, list(self.graph.shapes[name]), address)
        self._session.run()
