"""NVIDIA's real compiler on our graph, with our builder's settings. TensorRT-RTX needs no GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import rhopnn
import simulation
from rhopnn_runtime.files.stream_file import read_stream_file
from rhopnn_scenes.backends.gpu import TILE_SIZES

pytestmark = pytest.mark.rtx
# A refittable build needs a driver for its last step, so each is also built without that flag.
BUILD = """
import json, sys
import tensorrt_rtx_libs, tensorrt_rtx_bindings as trt
from rhopnn_export.engine import prepare_build
from rhopnn_runtime.engines.tensorrt import its_reason, prepare_graph

def build(precision, size, refit, workspace):
    if isinstance(size, str):
        weights = json.load(open("weights.json")) if size == "blank.onnx" else []
        build = prepare_graph(trt, open(size, "rb").read(), weights)
    else:
        build = prepare_build(trt, precision, size)
    build.config.num_compute_capabilities = 1
    build.config.set_compute_capability(trt.ComputeCapability.SM86, 0)
    if not refit:
        build.config.clear_flag(trt.BuilderFlag.REFIT_INDIVIDUAL)
    if workspace:
        build.config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace)
    plan = build.builder.build_serialized_network(build.network, build.config)
    return [0 if plan is None else plan.nbytes, its_reason()]

print(json.dumps([build(*case) for case in json.loads(sys.argv[1])]))
"""


def built(*cases):
    """For each case, the size of its plan and TensorRT's errors. Those must not reach stdout."""
    if not (folder := os.environ.get("RHOPNN_TEST_RTX")):
        pytest.skip("needs TensorRT-RTX: run `make test-rtx`")
    command = [sys.executable, "-c", BUILD, json.dumps(cases)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folder}))


@pytest.mark.parametrize("precision", ["float16", "float32"])
@pytest.mark.parametrize("size", TILE_SIZES)
def test_every_engine_parses_and_builds_within_its_workspace(precision, size):
    plain, refittable = built((precision, size, False, 0), (precision, size, True, 0))
    assert (plain[0] > 80_849, plain[1]) == (True, "")
    assert "OutOfMemory" not in refittable[1]


def test_too_small_a_workspace_fails_and_its_reason_reaches_us():
    ((size, reason),) = built(("float16", 2048, True, 512 << 20))
    assert (size, "OutOfMemory" in reason) == (0, True), reason


@pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
@pytest.mark.parametrize("precision", ["float16", "float32"])
def test_the_pipeline_builds_for_prismas_swath(precision):
    pair = simulation.pair((16, 16), 234)
    rhopnn.sharpen(pair.hs, pair.pan, no_tune=True, save_bundle="b.st")
    graph = read_stream_file(rhopnn.export_stream("b.st", "s.stream", columns=1000)).graphs[
        precision
    ]
    Path("blank.onnx").write_bytes(graph.blank())
    Path("weights.json").write_text(json.dumps(list(graph.weights)))
    rhopnn.export_pipeline("b.st", "tile.onnx", precision=precision, health=True)
    for size, reason in built(
        *((precision, name, False, 0) for name in ("blank.onnx", "tile.onnx"))
    ):
        assert (size > 3 * 80_849, reason) == (True, "")
