"""One TensorRT engine, refitted with each band's weights and never rebuilt."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rhopnn_runtime.backends.gpu import GpuBackend
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.hardware import is_jetson
from rhopnn_runtime.errors import RhopnnError, UnavailableError, require
from rhopnn_runtime.network.architecture import (
    HALO,
    INPUT_NAME,
    OUTPUT_NAME,
    WEIGHT_SHAPES,
    Weights,
    check_weights,
)


class Plan(NamedTuple):
    data: bytes
    build_seconds: float


# rhopnn_export.engine.cached_plan, which the runtime does not import.
PlanSource = Callable[[Gpu, str, int, bool], Plan]


def load_tensorrt(gpu: Gpu) -> tuple[ModuleType, Any]:
    """The module and its logger. Taking a Gpu ensures that the driver was probed first."""
    try:
        trt = require("tensorrt", "gpu")
    except UnavailableError as error:
        if not is_jetson():
            raise
        raise UnavailableError(
            f"cannot import tensorrt ({error.__cause__}); on a Jetson it comes with JetPack and "
            "not from pip, so make the virtual environment with --system-site-packages"
        ) from error
    if int(trt.__version__.split(".")[0]) < 10:
        raise UnavailableError(
            f"TensorRT {trt.__version__} is too old for {gpu.describe()}; install 10.3 or later"
        )
    return trt, _logger(trt)


@cache
def _logger(trt: ModuleType) -> Any:
    return trt.Logger(trt.Logger.ERROR)  # TensorRT keeps the first logger for the process's life


def _expect(succeeded: object, action: str, error: type[RhopnnError] = RhopnnError) -> None:
    if not succeeded:
        raise error(f"TensorRT failed to {action}")


class TensorRtBackend(GpuBackend):
    name = "tensorrt"

    def __init__(
        self, plans: PlanSource, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        self._plans = plans
        super().__init__(index, precision, tile_size)

    def _start(self) -> None:
        trt, logger = load_tensorrt(self.gpu)
        self._runtime = trt.Runtime(logger)
        self.resources.callback(self._release)
        for rebuild in (False, True):  # a plan may be stale in a way that its key does not show
            self.plan = self._plans(self.gpu, self.precision, self.tile_size, rebuild)
            self._engine = self._runtime.deserialize_cuda_engine(self.plan.data)
            if self._engine is not None:
                break
        _expect(self._engine is not None, "load the engine that it built", UnavailableError)
        self.build_seconds = self.plan.build_seconds
        self._refitter = trt.Refitter(self._engine, logger)
        # The refitter keeps every Weights that it is given, so the same six serve all bands.
        self._buffers = {
            n: self.gpu.pinned(shape, self.precision) for n, shape in WEIGHT_SHAPES.items()
        }
        self._weights = {name: trt.Weights(buffer) for name, buffer in self._buffers.items()}
        self._check_engine(trt)
        self._context = self._engine.create_execution_context()
        action = "make an execution context, probably for lack of GPU memory"
        _expect(self._context is not None, action, UnavailableError)
        for name, image in ((INPUT_NAME, self._input), (OUTPUT_NAME, self._output)):
            _expect(
                self._context.set_tensor_address(name, image.pointer),
                f"bind {name}",
                UnavailableError,
            )

    def _check_engine(self, trt: ModuleType) -> None:
        side = self.tile_size + 2 * HALO
        shapes = {INPUT_NAME: (1, 2, side, side), OUTPUT_NAME: (1, 1, *self._output.shape)}
        for name, shape in shapes.items():
            found = tuple(self._engine.get_tensor_shape(name)), self._engine.get_tensor_dtype(name)
            _expect(found == (shape, trt.float32), f"make {name} float32 {shape}", UnavailableError)
        refittable = set(self._refitter.get_all_weights())
        for name, weights in self._weights.items():
            _expect(name in refittable, f"keep {name} refittable", UnavailableError)
            wanted = self._refitter.get_weights_prototype(name)
            fits = (wanted.size, wanted.dtype) == (weights.size, weights.dtype)
            _expect(fits, f"keep the size and type of {name}", UnavailableError)

    def load(self, weights: Weights) -> None:
        check_weights(weights)  # TensorRT checks only the counts
        self.synchronize()  # the last refit may still be reading the buffers
        for name, buffer in self._buffers.items():
            with np.errstate(over="ignore"):  # shows as a NaN in the band, which is then flagged
                buffer[...] = weights[name]
            _expect(self._refitter.set_named_weights(name, self._weights[name]), f"take {name}")
        missing = self._refitter.get_missing_weights()
        _expect(not missing, f"refit, for lack of {missing}")
        _expect(self._refitter.refit_cuda_engine_async(self.gpu.stream.handle), "refit the engine")

    def _execute(self) -> None:
        _expect(self._context.execute_async_v3(self.gpu.stream.handle), "run the engine")

    def _release(self) -> None:
        with suppress(self.gpu.driver.Error):  # after a failure, that is the one to report
            self.synchronize()
        # In this order, and while the CUDA context is still current.
        for name in ("_context", "_refitter", "_weights", "_buffers", "_engine", "_runtime"):
            vars(self).pop(name, None)
