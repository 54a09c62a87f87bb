"""The lean runtime on arm64, with its NEON kernels and no torch, under qemu."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from samples import read, write_tifs

pytestmark = [pytest.mark.arm, pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")]
PROGRAM = """
import importlib.util, platform
from rhopnn_runtime import native
assert (platform.machine(), native.runnable_builds()) == ("aarch64", ("baseline",))
assert importlib.util.find_spec("torch") is None
"""
COMMAND = """
from rhopnn.cli import main
main()
"""
STREAM = """
import sys, numpy, rhopnn
with rhopnn.Session(sys.argv[1], backend=sys.argv[2]) as session:
    lines = session.stream([(numpy.load("cube.npy"), numpy.load("guide.npy"))])
    print(numpy.concatenate([*lines], axis=1).tolist())
"""


def on_arm(*arguments, program=COMMAND):
    if not (built := os.environ.get("RHOPNN_TEST_ARM")):
        pytest.skip("needs an arm64 Python: run `make test-arm`")
    root, site, code = (Path(built, name).resolve() for name in ("root", "site", "code"))
    qemu = ["qemu-aarch64", "-cpu", "neoverse-n1", "-L", root, root / "usr/bin/python3.11"]
    variables = {"PATH": os.environ["PATH"], "OMP_NUM_THREADS": "1", "PYTHONHOME": f"{root}/usr"}
    command = [*qemu, "-c", PROGRAM + program, *map(str, arguments), "--json"]
    printed = subprocess.check_output(command, env=variables | {"PYTHONPATH": f"{code}:{site}"})
    return json.loads(printed)


def assert_matches(name, ours, theirs):
    np.testing.assert_allclose(read(f"arm.{name}").astype(int), read(f"x86.{name}"), atol=1)
    assert (theirs["backend"], theirs["e_max"]) == ("fft", pytest.approx(ours.e_max, abs=1e-3))


def test_apply_matches_x86(scene, bundle):
    ours = rhopnn.apply(bundle, scene, output="x86.vrt", device="cpu")
    assert_matches("vrt", ours, on_arm("apply", bundle, scene, "-o", "arm.vrt"))


def test_sharpen_without_tuning_matches_x86():
    pair = simulation.pair((20, 22), 8, offset=(3.3, 1.9))
    pair.hs[:, :3, :4] = 0
    hs, pan = write_tifs(pair, nodata=0)
    ours = rhopnn.sharpen(hs, pan, output="x86.tif", no_tune=True, device="cpu")
    assert ours.shift != (0, 0)
    assert_matches("tif", ours, on_arm("sharpen", hs, "--pan", pan, "-o", "arm.tif", "--no-tune"))


@pytest.mark.parametrize("backend", ["fft", "onnxruntime"])
def test_a_stream_matches_x86(bundle, pair, backend):
    strip = pair.hs[:, :4, :13], pair.pan[:24, :78]
    np.save("cube.npy", strip[0])
    np.save("guide.npy", strip[1])
    (ours,) = rhopnn.Session(bundle, device="cpu").stream([strip])
    np.testing.assert_allclose(on_arm(bundle, backend, program=STREAM), ours, atol=1)
