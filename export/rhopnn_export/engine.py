"""Builds the refittable TensorRT engine, and caches it for this machine."""

import platform
import struct
import time
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

from rhopnn_export.graph import build_graph
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.errors import UnavailableError, warn
from rhopnn_runtime.files.cache import cached
from rhopnn_scenes.backends.gpu import network_bytes
from rhopnn_scenes.backends.tensorrt import Plan, its_reason, load_tensorrt, logger_for

# Part of the key: change it with the builder's settings.
_RECIPE = "strongly typed, refit, no TF32, workspace by tile"
_HEAD = struct.Struct("<dI")  # the seconds that the build took, and the tile size


class Build(NamedTuple):
    builder: Any
    network: Any
    config: Any
    parser: Any  # holds the network's weights


def prepare_build(trt: ModuleType, precision: str, tile_size: int) -> Build:
    graph = build_graph(precision=precision, tile_size=tile_size)
    return prepare_graph(trt, graph, network_bytes(tile_size, precision))


def prepare_graph(trt: ModuleType, graph: bytes, workspace: int | None = None) -> Build:
    """`workspace` limits the scratch memory, in bytes."""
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
    config.set_flag(trt.BuilderFlag.REFIT)
    config.clear_flag(trt.BuilderFlag.TF32)
    if workspace:
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace)
    return Build(builder, network, config, parser)


def _build_largest(gpu: Gpu, precision: str, sizes: Sequence[int]) -> bytes:
    trt, reasons = load_tensorrt(gpu)[0], list[str]()
    for size in sizes:
        start, build = time.perf_counter(), prepare_build(trt, precision, size)
        plan = build.builder.build_serialized_network(build.network, build.config)
        if plan is not None:
            if reasons:
                warn(
                    f"TensorRT could not build for tiles of {sizes[0]}{reasons[0]}, so tiles of "
                    f"{size} are used from now on; `rhopnn export engine` tries again"
                )
            return _HEAD.pack(time.perf_counter() - start, size) + bytes(plan)
        reasons.append(its_reason())
    raise UnavailableError(
        f"TensorRT {trt.__version__} cannot build for {gpu.describe()}{reasons[-1]}"
    )


def cached_plan(
    gpu: Gpu, precision: str, sizes: Sequence[int], rebuild: bool, insist: bool = False
) -> Plan:
    """For the first of `sizes` that builds. That is remembered, so that a failed build is not tried
    again on every run, unless the caller does `insist`."""
    key = _key(gpu, build_graph(precision=precision, tile_size=sizes[0]))
    built = []

    def build() -> bytes:
        built.append(True)
        return _build_largest(gpu, precision, sizes)

    name = f"{precision}-{sizes[0]}.plan"
    body = cached(name, key, build, rebuild)
    if not built and _HEAD.unpack_from(body)[1] not in (sizes[:1] if insist else sizes):
        body = cached(name, key, build, rebuild=True)
    return Plan(body[_HEAD.size :], _HEAD.unpack_from(body)[0])


def cached_pipeline(blank_graph: bytes, gpu: Gpu, rebuild: bool) -> bytes:
    """The plan for a pipeline's graph. It holds placeholders, so it serves every bundle."""

    def build() -> bytes:
        trt = load_tensorrt(gpu)[0]
        build = prepare_graph(trt, blank_graph)
        plan = build.builder.build_serialized_network(build.network, build.config)
        if plan is None:
            raise UnavailableError(
                f"TensorRT {trt.__version__} cannot build the pipeline for {gpu.describe()}"
                f"{its_reason()}; try fewer lines or bands in a tile"
            )
        return bytes(plan)

    return cached("pipeline.plan", _key(gpu, blank_graph), build, rebuild)


def _key(gpu: Gpu, graph: bytes) -> bytes:
    version = load_tensorrt(gpu)[0].__version__
    return f"{version}|{gpu.describe()}|{platform.machine()}|{_RECIPE}|".encode() + graph
