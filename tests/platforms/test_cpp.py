"""The C++ example, against conda-forge's ONNX Runtime."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from samples import ROOT, rmse

pytestmark = [pytest.mark.cpp, pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    if not (prefix := os.environ.get("RHOPNN_TEST_ORT")):
        pytest.skip("needs ONNX Runtime's C library: run `make test-cpp`")
    path = tmp_path_factory.mktemp("cpp") / "stream"
    header = next(Path(prefix, "include").rglob("onnxruntime_c_api.h"))  # its folder varies
    flags = "-std=c++17", "-O1", "-Wall", "-Werror", f"-I{header.parent}"
    linking = f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lonnxruntime"
    subprocess.run(["g++", *flags, ROOT / "examples/stream.cpp", *linking, "-o", path], check=True)
    return path


def streamed(program, pair):
    pair.hs.swapaxes(0, 1).tofile("cube.raw")
    command = [program, "p.onnx", str(pair.hs.shape[2]), "cube.raw", "/dev/stdin"]
    variables = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}
    lines = subprocess.check_output(command, input=pair.pan.tobytes(), env=variables)
    return np.frombuffer(lines, "u2").reshape(len(pair.pan), len(pair.hs), -1).swapaxes(0, 1)


def test_it_gives_the_pixels_of_python(program, bundle):
    pair = simulation.pair((37, 21), offset=(3, 3))
    rhopnn.export_pipeline(bundle, "p.onnx", tile=(10, 12))
    np.save("cube.npy", pair.hs)
    np.save("guide.npy", pair.pan[None])
    files = "p.onnx", "cube.npy", "guide.npy", "sharp.npy"
    subprocess.run([sys.executable, ROOT / "examples/onnx_only.py", *files], check=True)
    np.testing.assert_allclose(streamed(program, pair), np.load("sharp.npy"), atol=0.6)


def test_it_closes_the_loop_with_the_health_outputs(program, bundle):
    moved, errors = simulation.pair((48, 24), offset=(5, 1.5)), []
    for health in (False, True):
        rhopnn.export_pipeline(bundle, "p.onnx", tile=(12, 24), health=health, overwrite=True)
        errors.append(rmse(streamed(program, moved)[:, 144:], moved.truth[:, 144:]))
    assert errors[1] < 0.7 * errors[0]
