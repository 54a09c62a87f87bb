"""One TensorRT engine, refitted with each band's weights and never rebuilt."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.engines.tensorrt import TensorRtEngine, expect, its_reason
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.method.network import OUTPUT_NAME, WEIGHT_SHAPES
from rhopnn_scenes.backends.gpu import GpuBackend


class Plan(NamedTuple):
    data: bytes
    build_seconds: float | None


# rhopnn_export.engine.cached_plan. It takes a precision, the tile sizes to try in turn, and whether
# to build anew.
PlanSource = Callable[[Gpu, str, Sequence[int], bool], Plan]
_LARGEST_PLAN = 1 << 30


class TensorRtBackend(GpuBackend):
    """`plans` may be the path of one plan. Nothing is built then, and the plan decides the tile
    size and, if that is "auto", the precision."""

    name = "tensorrt"
    _engine: TensorRtEngine

    def __init__(
        self, plans: PlanSource | Path, index: int, precision: str, tile_size: int | None = None
    ) -> None:
        self._plans, self._asked_tile = plans, tile_size
        super().__init__(index, precision, tile_size)

    def _choose_tile(self, sizes: list[int]) -> int:
        self._engine, plans = TensorRtEngine(self.gpu), self._plans
        if isinstance(plans, Path):
            return self._open_given(plans)

        def built(anew: bool) -> bytes:
            self.plan = plans(self.gpu, self.precision, sizes, anew)
            return self.plan.data

        self._engine.open_built(built)
        self.build_seconds = self.plan.build_seconds
        return int(self._engine.engine.get_tensor_shape(OUTPUT_NAME)[-1])

    def _open_given(self, path: Path) -> int:
        def refuse_unless(fits: object, cause: str) -> None:
            if not fits:
                raise UnavailableError(
                    f"--engine {path}: {cause}{its_reason()}; make one on this kind of GPU with "
                    "`rhopnn export engine`"
                )

        refuse_unless(path.is_file() and os.access(path, os.R_OK), "is not a readable file")
        refuse_unless(0 < path.stat().st_size < _LARGEST_PLAN, "has not the size of a plan")
        self.plan = Plan(path.read_bytes(), None)
        trt = self._engine.trt
        here = f"TensorRT {trt.__version__} on {self.gpu.describe()}"
        refuse_unless(self._engine.open(self.plan.data), f"is damaged, or was not built by {here}")
        engine = self._engine.engine
        refuse_unless(engine.refittable, "cannot be refitted with other weights")
        refitter = self._engine.refitter
        is_ours = set(refitter.get_all_weights()) >= set(WEIGHT_SHAPES)
        shape = tuple(engine.get_tensor_shape(OUTPUT_NAME)) if is_ours else ()
        refuse_unless(len(shape) == 4 and shape[-1] > 0, "holds another network than rhopnn's")
        kind = refitter.get_weights_prototype(next(iter(WEIGHT_SHAPES))).dtype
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
        engine = self._engine.engine
        for name, (_, shape) in (self._inputs | self._outputs).items():
            found = tuple(engine.get_tensor_shape(name)), engine.get_tensor_dtype(name)
            fits = found == (shape, self._engine.trt.float32)
            expect(fits, f"make {name} float32 {shape}", UnavailableError)
        self._engine.start({name: (shape, self.precision) for name, shape in WEIGHT_SHAPES.items()})
