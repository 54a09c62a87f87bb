"""One fixed engine: how its tile is chosen, how a failed build is met, and a plan that is given."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from doubles import trt
from rhopnn.runs.backends import open_backend
from rhopnn_export.engine import cached_plan
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_scenes.backends import gpu
from samples import files_here, read

REAL_SIZES = dict(gpu.TILE_SIZES)


@pytest.fixture
def apply(bundle, scene):
    return "apply", bundle, scene, "-o", "out.tif", "--overwrite", "--json"


def test_the_tile_follows_the_kind_of_device():
    devices = [
        (80e9, False),
        (12e9, False),
        (8e9, False),
        (7.4e9, True),
        (3.6e9, True),
        (1e9, False),
    ]
    assert [gpu.tile_sizes(*device)[0] for device in devices] == [2048, 1536, 1024, 1024, 512, 256]


def test_one_engine_serves_runs_with_different_free_memory(machine, cli, apply, monkeypatch):
    monkeypatch.setattr(gpu, "TILE_SIZES", {96: 8e9, 64: 4e9, 32: 0})
    for taken in (0, 5 << 30, (8 << 30) - 30_000_000):
        machine["cached"] = taken
        assert cli(*apply).json["backend"] == "tensorrt"
    assert machine.builds == 1


@pytest.mark.parametrize("precision", ["float16", "float32"])
def test_the_workspace_holds_the_largest_tile(machine, precision):
    device = Gpu(0)
    with device.current():
        assert cached_plan(device, precision, [max(REAL_SIZES)], False).data


def test_a_failed_build_steps_down_once_says_why_and_export_tries_again(
    machine, cli, apply, monkeypatch
):
    def tile():
        with open_backend("tensorrt", "cuda", "auto") as backend:
            return backend.tile_size

    monkeypatch.setattr(gpu, "TILE_SIZES", {64: 0, 32: 0})
    machine.build_memory = 500_000
    warnings = " ".join(cli(*apply).json["warnings"])
    assert "tiles of 64 (insufficient workspace" in warnings
    assert (tile(), machine.builds) == (32, 2)
    cli(*apply, "--backend", "tensorrt", "--tile-size", 64).refused("insufficient workspace")
    machine.build_memory = np.inf
    assert (tile(), cli("export", "engine").code, tile()) == (32, 0, 64)


def test_auto_says_why_tensorrt_was_passed_over_but_not_that_it_is_absent(
    machine, cli, apply, monkeypatch
):
    machine.build_memory = 0
    outcome = cli(*apply)
    (warning,) = json.loads(outcome.out)["warnings"]
    assert warning.startswith("tensorrt failed, so onnxruntime is used instead")
    assert "insufficient workspace" in warning
    made = rhopnn.info("out.tif")
    assert [made[key] for key in ("backend", "device", "precision")] == [
        "onnxruntime",
        "cuda:0",
        "float16",
    ]
    assert made["device_name"]
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    assert cli(*apply).json["warnings"] == []


def test_a_given_plan_decides_tile_and_precision_and_nothing_is_built(machine, cli, apply):
    assert (
        cli("export", "engine", "-o", "net.plan", "--tile-size", 48, "--precision", "fp32").code
        == 0
    )
    assert cli(*apply, "--device", "cpu").code == 0
    expected = read("out.tif").astype(int)
    for plan in Path("cache").glob("*.plan"):
        plan.unlink()
    result = cli(*apply, "--engine", "net.plan").json
    assert (result["backend"], result["precision"], machine.builds) == ("tensorrt", "float32", 1)
    np.testing.assert_allclose(read("out.tif"), expected, atol=1)


def test_a_plan_that_does_not_fit_is_refused_with_the_cause(machine, cli, apply):
    def refused(cause, *flags, plan="net.plan"):
        cli(*apply, "--engine", plan, *flags).refused(cause)

    assert cli("export", "engine", "-o", "net.plan").code == 0
    Path("empty.plan").touch()
    Path("text.plan").write_text("not a plan")
    refused("has tiles of 64, not 32", "--tile-size", 32)
    refused("is in float16, but the run needs float32", "--precision", "fp32")
    refused("drop --backend", "--backend", "onnxruntime")
    refused("is not a readable file", plan="absent.plan")
    refused("has not the size of a plan", plan="empty.plan")
    refused("is damaged", plan="text.plan")
    for fault, cause in (
        ("refittable", "cannot be refitted"),
        ("get_all_weights", "another network"),
    ):
        machine.faults = {f"fail {fault}"}
        refused(cause)
    assert machine.builds == 1
    sys.modules["tensorrt"] = trt.module(machine, "11.0.0")
    refused("was not built by TensorRT 11.0.0")
    refused("the plan is for another device or version")
    assert (machine.builds, "out.tif" in files_here()) == (0, False)


def test_the_limit_on_memory_counts_the_device_too(machine, cli, apply, monkeypatch):
    assert cli(*apply, "--max-memory", "1G").json["warnings"] == []
    monkeypatch.setattr(gpu, "resident_bytes", lambda *_: 1e9)
    (warning,) = cli(*apply, "--max-memory", "1G").json["warnings"]
    assert "raise --max-memory" in warning
    monkeypatch.setattr(gpu, "network_bytes", lambda *_: 2e9)
    cli(*apply, "--max-memory", "1G").refused("the least that would do is 2.")
