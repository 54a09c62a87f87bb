"""TensorRT: an engine is built once for a graph's shape, and then only refitted with weights."""

import logging
import platform
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property
from types import ModuleType
from typing import Any, NamedTuple

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.hardware import is_jetson
from rhopnn_runtime.engines.onnxruntime import Places
from rhopnn_runtime.errors import MissingError, RhopnnError, UnavailableError, require
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.text import one_line

log = logging.getLogger("rhopnn")
# Part of a plan's key: change it with the builder's settings.
_RECIPE = "strongly typed, named weights refittable, no TF32, workspace by tile"


def load_tensorrt(gpu: Gpu) -> tuple[ModuleType, Any]:
    """The module and its logger. Taking a Gpu ensures that the driver was probed first."""
    try:
        trt = require("tensorrt", "gpu")
    except UnavailableError as error:
        if not is_jetson():
            raise
        raise MissingError(
            f"cannot import tensorrt ({error.__cause__}); on a Jetson it comes with JetPack and "
            "not from pip, so make the virtual environment with --system-site-packages"
        ) from error
    if int(trt.__version__.split(".")[0]) < 10:
        raise UnavailableError(
            f"TensorRT {trt.__version__} is too old for {gpu.describe()}; install 10.3 or later"
        )
    return trt, logger_for(trt)


@cache
def logger_for(trt: ModuleType) -> Any:
    """TensorRT keeps the first logger for the process's life. Its own one writes to stdout."""

    def start(self: Any) -> None:
        trt.ILogger.__init__(self)

    def note(self: Any, severity: Any, message: str) -> None:
        if int(severity) <= int(trt.ILogger.ERROR):
            _errors.append(one_line(message))
        if int(severity) <= int(trt.ILogger.WARNING):
            log.info("TensorRT: %s", one_line(message))

    return type("Logger", (trt.ILogger,), {"__init__": start, "log": note})()


_errors = deque[str](maxlen=3)


def its_reason() -> str:
    """The errors that TensorRT has logged since this was last called, to end a message with."""
    reasons = "; ".join(_errors)
    _errors.clear()
    return f" ({reasons})" if reasons else ""


def expect(succeeded: object, action: str, error: type[RhopnnError] = RhopnnError) -> None:
    if not succeeded:
        raise error(f"TensorRT failed to {action}{its_reason()}")


class Build(NamedTuple):
    builder: Any
    network: Any
    config: Any
    parser: Any  # holds the network's weights

    def plan(self) -> bytes | None:
        plan = self.builder.build_serialized_network(self.network, self.config)
        return None if plan is None else bytes(plan)


def prepare_graph(
    trt: ModuleType, graph: bytes, weights: Iterable[str], workspace: int | None = None
) -> Build:
    """Only `weights` stay refittable. If constants did too, a refit would have to give each one
    that TensorRT has fused with a weight. `workspace` limits the scratch memory, in bytes."""
    logger = logger_for(trt)
    builder = trt.Builder(logger)
    # From TensorRT 11 on every network is strongly typed, so a later one may drop the flag.
    flag = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
    network = builder.create_network(0 if flag is None else 1 << int(flag))
    parser = trt.OnnxParser(network, logger)
    if not parser.parse(graph):
        errors = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise UnavailableError(f"TensorRT cannot parse the graph: {errors}")
    config = builder.create_builder_config()
    config.set_flag(trt.BuilderFlag.REFIT_INDIVIDUAL)
    for name in weights:
        expect(network.mark_weights_refittable(name), f"keep {name} refittable", UnavailableError)
    config.clear_flag(trt.BuilderFlag.TF32)
    if workspace:
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace)
    return Build(builder, network, config, parser)


def plan_key(gpu: Gpu, graph: bytes) -> bytes:
    """All that a plan depends on."""
    version = load_tensorrt(gpu)[0].__version__
    return f"{version}|{gpu.describe()}|{platform.machine()}|{_RECIPE}|".encode() + graph


class TensorRtEngine:
    """Call `open`, then `start`, and in the end `close`, all while the GPU's context is current."""

    def __init__(self, gpu: Gpu) -> None:
        self._gpu, (self.trt, self._logger) = gpu, load_tensorrt(gpu)
        self._runtime = self.trt.Runtime(self._logger)
        its_reason()

    def open(self, plan: bytes) -> bool:
        self.engine = self._runtime.deserialize_cuda_engine(plan)
        return self.engine is not None

    def open_built(self, plans: Callable[[bool], bytes]) -> None:
        """`plans` takes whether to build anew: one may be stale in a way that no key shows."""
        opened = self.open(plans(False)) or self.open(plans(True))
        expect(opened, "load the engine that it built", UnavailableError)

    @cached_property
    def refitter(self) -> Any:
        return self.trt.Refitter(self.engine, self._logger)

    def start(self, kinds: Mapping[str, tuple[tuple[int, ...], str]]) -> None:
        """`kinds` has the shape and the type of each weight."""
        # The refitter keeps every Weights that it is given, so the same ones serve all refits.
        self._buffers = {name: self._gpu.pinned(*kind) for name, kind in kinds.items()}
        self._weights = {name: self.trt.Weights(buffer) for name, buffer in self._buffers.items()}
        refittable = set(self.refitter.get_all_weights())
        for name, weights in self._weights.items():
            expect(name in refittable, f"keep {name} refittable", UnavailableError)
            wanted = self.refitter.get_weights_prototype(name)
            fits = (wanted.size, wanted.dtype) == (weights.size, weights.dtype)
            expect(fits, f"keep the size and type of {name}", UnavailableError)
        self._context = self.engine.create_execution_context()
        action = "make an execution context, probably for lack of GPU memory"
        expect(self._context is not None, action, UnavailableError)

    def load(self, weights: Weights) -> None:
        self._gpu.synchronize()  # the last refit may still be reading the buffers
        for name, buffer in self._buffers.items():
            buffer[...] = weights[name]
            expect(self.refitter.set_named_weights(name, self._weights[name]), f"take {name}")
        missing = self.refitter.get_missing_weights()
        expect(not missing, f"refit, for lack of {missing}")
        expect(self.refitter.refit_cuda_engine_async(self._gpu.stream.handle), "refit the engine")

    def execute(self, inputs: Places, outputs: Places) -> None:
        """Queues a run between float32 buffers on the device."""
        for name, (address, _) in {**inputs, **outputs}.items():
            expect(self._context.set_tensor_address(name, address), f"bind {name}")
        expect(self._context.execute_async_v3(self._gpu.stream.handle), "run the engine")

    def close(self) -> None:
        self._gpu.settle()
        for name in ("_context", "_weights", "_buffers", "refitter", "engine", "_runtime"):
            vars(self).pop(name, None)  # in this order
