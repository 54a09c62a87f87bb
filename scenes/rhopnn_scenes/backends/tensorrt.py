"""One TensorRT engine, refitted with each band's weights and never rebuilt."""

import logging
import os
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.hardware import is_jetson
from rhopnn_runtime.errors import MissingError, RhopnnError, UnavailableError, require
from rhopnn_runtime.method.network import (
    HALO,
    INPUT_NAME,
    OUTPUT_NAME,
    WEIGHT_SHAPES,
    Weights,
    check_weights,
)
from rhopnn_runtime.text import one_line
from rhopnn_scenes.backends.gpu import GpuBackend

log = logging.getLogger("rhopnn")


class Plan(NamedTuple):
    data: bytes
    build_seconds: float | None


# rhopnn_export.engine.cached_plan, which the runtime does not import. It takes a precision, the
# tile sizes to try in turn, and whether to build anew.
PlanSource = Callable[[Gpu, str, Sequence[int], bool], Plan]
_LARGEST_PLAN = 1 << 30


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


class Refits:
    """Injects weights into an engine by name. `kinds` has the shape and the type of each."""

    def __init__(
        self, gpu: Gpu, refitter: Any, kinds: Mapping[str, tuple[tuple[int, ...], str]]
    ) -> None:
        self._gpu, self._refitter, trt = gpu, refitter, load_tensorrt(gpu)[0]
        # The refitter keeps every Weights that it is given, so the same ones serve all refits.
        self._buffers = {name: gpu.pinned(*kind) for name, kind in kinds.items()}
        self._weights = {name: trt.Weights(buffer) for name, buffer in self._buffers.items()}
        refittable = set(refitter.get_all_weights())
        for name, weights in self._weights.items():
            expect(name in refittable, f"keep {name} refittable", UnavailableError)
            wanted = refitter.get_weights_prototype(name)
            fits = (wanted.size, wanted.dtype) == (weights.size, weights.dtype)
            expect(fits, f"keep the size and type of {name}", UnavailableError)

    def inject(self, weights: Weights) -> None:
        self._gpu.synchronize()  # the last refit may still be reading the buffers
        for name, buffer in self._buffers.items():
            with np.errstate(over="ignore"):  # shows as a NaN in the band, which is then flagged
                buffer[...] = weights[name]
            expect(self._refitter.set_named_weights(name, self._weights[name]), f"take {name}")
        missing = self._refitter.get_missing_weights()
        expect(not missing, f"refit, for lack of {missing}")
        expect(self._refitter.refit_cuda_engine_async(self._gpu.stream.handle), "refit the engine")


class TensorRtBackend(GpuBackend):
    """`plans` may be the path of one plan. Nothing is built then, and the plan decides the tile
    size and, if that is "auto", the precision."""

    name = "tensorrt"

    def __init__(
        self, plans: PlanSource | Path, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        self._plans, self._asked_tile = plans, tile_size
        super().__init__(index, precision, tile_size)

    def _choose_tile(self, sizes: list[int]) -> int:
        trt, logger = load_tensorrt(self.gpu)
        self._runtime = trt.Runtime(logger)
        self.resources.callback(self._release)
        its_reason()
        if isinstance(self._plans, Path):
            return self._open_given(self._plans, trt, logger)
        for rebuild in (False, True):  # a plan may be stale in a way that its key does not show
            self.plan = self._plans(self.gpu, self.precision, sizes, rebuild)
            self._engine = self._runtime.deserialize_cuda_engine(self.plan.data)
            if self._engine is not None:
                break
        expect(self._engine is not None, "load the engine that it built", UnavailableError)
        self.build_seconds = self.plan.build_seconds
        self._refitter = trt.Refitter(self._engine, logger)
        return int(self._engine.get_tensor_shape(OUTPUT_NAME)[-1])

    def _open_given(self, path: Path, trt: ModuleType, logger: Any) -> int:
        def refuse_unless(fits: object, cause: str) -> None:
            if not fits:
                raise UnavailableError(
                    f"--engine {path}: {cause}{its_reason()}; make one on this kind of GPU with "
                    "`rhopnn export engine`"
                )

        refuse_unless(path.is_file() and os.access(path, os.R_OK), "is not a readable file")
        refuse_unless(0 < path.stat().st_size < _LARGEST_PLAN, "has not the size of a plan")
        self.plan = Plan(path.read_bytes(), None)
        self._engine = engine = self._runtime.deserialize_cuda_engine(self.plan.data)
        here = f"TensorRT {trt.__version__} on {self.gpu.describe()}"
        refuse_unless(engine is not None, f"is damaged, or was not built by {here}")
        refuse_unless(engine.refittable, "cannot be refitted with other weights")
        self._refitter = trt.Refitter(engine, logger)
        is_ours = set(self._refitter.get_all_weights()) >= set(WEIGHT_SHAPES)
        shape = tuple(engine.get_tensor_shape(OUTPUT_NAME)) if is_ours else ()
        refuse_unless(len(shape) == 4 and shape[-1] > 0, "holds another network than rhopnn's")
        kind = self._refitter.get_weights_prototype(next(iter(WEIGHT_SHAPES))).dtype
        tile, precision = shape[-1], "float32" if kind == trt.float32 else "float16"
        refuse_unless(
            self._asked_tile in (None, tile), f"has tiles of {tile}, not {self._asked_tile}"
        )
        refuse_unless(
            self.precision in ("auto", precision),
            f"is in {precision}, but the run needs {self.precision}",
        )
        self.precision = precision
        return int(tile)

    def _start(self) -> None:
        trt = load_tensorrt(self.gpu)[0]
        self._check_engine(trt)
        kinds = {name: (shape, self.precision) for name, shape in WEIGHT_SHAPES.items()}
        self._refits = Refits(self.gpu, self._refitter, kinds)
        self._context = self._engine.create_execution_context()
        action = "make an execution context, probably for lack of GPU memory"
        expect(self._context is not None, action, UnavailableError)
        for name, image in ((INPUT_NAME, self._input), (OUTPUT_NAME, self._output)):
            expect(
                self._context.set_tensor_address(name, image.pointer),
                f"bind {name}",
                UnavailableError,
            )

    def _check_engine(self, trt: ModuleType) -> None:
        side = self.tile_size + 2 * HALO
        shapes = {INPUT_NAME: (1, 2, side, side), OUTPUT_NAME: (1, 1, *self._output.shape)}
        for name, shape in shapes.items():
            found = tuple(self._engine.get_tensor_shape(name)), self._engine.get_tensor_dtype(name)
            expect(found == (shape, trt.float32), f"make {name} float32 {shape}", UnavailableError)

    def load(self, weights: Weights) -> None:
        check_weights(weights)  # TensorRT checks only the counts
        self._refits.inject(weights)

    def _execute(self) -> None:
        expect(self._context.execute_async_v3(self.gpu.stream.handle), "run the engine")

    def _release(self) -> None:
        with suppress(self.gpu.driver.Error):  # after a failure, that is the one to report
            self.synchronize()
        # In this order, and while the CUDA context is still current.
        for name in ("_context", "_refits", "_refitter", "_engine", "_runtime"):
            vars(self).pop(name, None)
