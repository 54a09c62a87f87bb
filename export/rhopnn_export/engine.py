"""Builds the refittable TensorRT engine, and caches it for this machine."""

import hashlib
import platform
import struct
import time

from rhopnn_export.graph import build_graph
from rhopnn_runtime.backends.tensorrt import Plan, load_tensorrt
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.errors import UnavailableError, warn
from rhopnn_runtime.io.atomic import write_atomically
from rhopnn_runtime.io.cache import cache_folder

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
    """A damaged plan can crash TensorRT, so each is stored with a checksum."""
    graph = build_graph(precision=precision, tile_size=tile_size)
    version = load_tensorrt(gpu)[0].__version__
    key = f"{version}|{gpu.describe()}|{platform.machine()}|{_RECIPE}|".encode() + graph
    path = cache_folder() / f"{precision}-{tile_size}-{hashlib.sha256(key).hexdigest()[:24]}.plan"
    try:
        stored = b"" if rebuild else path.read_bytes()
    except OSError:
        stored = b""
    digest, body = stored[:32], stored[32:]
    if digest == hashlib.sha256(key + body).digest():
        return Plan(body[_SECONDS.size :], _SECONDS.unpack_from(body)[0])
    plan = build_plan(gpu, graph)
    body = _SECONDS.pack(plan.build_seconds) + plan.data
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(key + body).digest() + body)
    except OSError as error:
        warn(f"cannot cache the engine in {path.parent} ({error.strerror}); set RHOPNN_CACHE_DIR")
    return plan
