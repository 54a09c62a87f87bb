"""Builds the refittable TensorRT engine, and caches it for this machine."""

import platform
import struct
import time

from rhopnn_export.graph import build_graph
from rhopnn_runtime.backends.tensorrt import Plan, load_tensorrt
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.io.cache import cached

_WORKSPACE_BYTES = 512 << 20  # leaves room for a PRISMA scene on an 8 GB Jetson
_RECIPE = "strongly typed, refit, no TF32"  # part of the key: change it with the builder's flags
_SECONDS = struct.Struct("<d")


def build_plan(gpu: Gpu, graph: bytes) -> Plan:
    trt, logger = load_tensorrt(gpu)
    start = time.perf_counter()
    builder = trt.Builder(logger)
    # The flag's value differs between TensorRT 10 and 11.
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, logger)
    if not parser.parse(graph):
        errors = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise UnavailableError(f"TensorRT cannot parse the graph: {errors}")
    config = builder.create_builder_config()
    config.set_flag(trt.BuilderFlag.REFIT)
    config.clear_flag(trt.BuilderFlag.TF32)
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, _WORKSPACE_BYTES)
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise UnavailableError(f"TensorRT {trt.__version__} cannot build for {gpu.describe()}")
    return Plan(bytes(plan), time.perf_counter() - start)


def cached_plan(gpu: Gpu, precision: str, tile_size: int, rebuild: bool) -> Plan:
    graph = build_graph(precision=precision, tile_size=tile_size)
    version = load_tensorrt(gpu)[0].__version__
    key = f"{version}|{gpu.describe()}|{platform.machine()}|{_RECIPE}|".encode() + graph

    def build() -> bytes:
        plan = build_plan(gpu, graph)
        return _SECONDS.pack(plan.build_seconds) + plan.data

    body = cached(f"{precision}-{tile_size}.plan", key, build, rebuild)
    return Plan(body[_SECONDS.size :], _SECONDS.unpack_from(body)[0])
