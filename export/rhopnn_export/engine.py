"""Builds the refittable TensorRT engine, and caches it for this machine."""

import struct
import time
from collections.abc import Sequence
from types import ModuleType

from rhopnn_export.graph import build_graph
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.engines.tensorrt import (
    Build,
    its_reason,
    load_tensorrt,
    plan_key,
    prepare_graph,
)
from rhopnn_runtime.errors import UnavailableError, warn
from rhopnn_runtime.files.cache import cached
from rhopnn_runtime.method.network import WEIGHT_SHAPES
from rhopnn_scenes.backends.gpu import network_bytes
from rhopnn_scenes.backends.tensorrt import Plan

_HEAD = struct.Struct("<dI")  # the seconds that the build took, and the tile size


def prepare_build(trt: ModuleType, precision: str, tile_size: int) -> Build:
    graph = build_graph(precision=precision, tile_size=tile_size)
    return prepare_graph(trt, graph, WEIGHT_SHAPES, network_bytes(tile_size, precision))


def _build_largest(gpu: Gpu, precision: str, sizes: Sequence[int]) -> bytes:
    trt, reasons = load_tensorrt(gpu)[0], list[str]()
    for size in sizes:
        start = time.perf_counter()
        if plan := prepare_build(trt, precision, size).plan():
            if reasons:
                warn(
                    f"TensorRT could not build for tiles of {sizes[0]}{reasons[0]}, so tiles of "
                    f"{size} are used from now on; `rhopnn export engine` tries again"
                )
            return _HEAD.pack(time.perf_counter() - start, size) + plan
        reasons.append(its_reason())
    raise UnavailableError(
        f"TensorRT {trt.__version__} cannot build for {gpu.describe()}{reasons[-1]}"
    )


def cached_plan(
    gpu: Gpu, precision: str, sizes: Sequence[int], rebuild: bool, insist: bool = False
) -> Plan:
    """For the first of `sizes` that builds. That is remembered, so that a failed build is not tried
    again on every run, unless the caller does `insist`."""
    key = plan_key(gpu, build_graph(precision=precision, tile_size=sizes[0]))
    built = []

    def build() -> bytes:
        built.append(True)
        return _build_largest(gpu, precision, sizes)

    name = f"{precision}-{sizes[0]}.plan"
    body = cached(name, key, build, rebuild)
    if not built and _HEAD.unpack_from(body)[1] not in (sizes[:1] if insist else sizes):
        body = cached(name, key, build, rebuild=True)
    return Plan(body[_HEAD.size :], _HEAD.unpack_from(body)[0])
