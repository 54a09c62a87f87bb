"""The lean install on Windows's Python, under Wine."""

import json
import os
import re
import subprocess
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from samples import files_here, read, write_tifs

pytestmark = [pytest.mark.wine, pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")]
MAIN = """
import os, sys, rhopnn.cli
assert sys.platform == "win32"
os.environ["TMPDIR"] = os.path.abspath("temp")
{}
rhopnn.cli.main()
"""
KILLED = """
from rhopnn.runs import output
add, output._FLUSH_SECONDS = output.FileOutput.add, 0
output.FileOutput.add = lambda to, *band: add(to, *band) or len(to.qualities) < 3 or os._exit(9)
"""
# As if no image fitted under the limit, so that all go to scratch files.
NO_ROOM = """
from rhopnn_scenes.fusion.arrays.shelf import Shelf
Shelf.room = property(lambda _: 0, lambda *_: None)
"""


def on_windows(*arguments, kernels=True, first=""):
    if not (built := os.environ.get("RHOPNN_TEST_WINE")):
        pytest.skip("needs a Windows Python: run `make test-wine`")
    Path("temp").mkdir(exist_ok=True)
    variables = {name: os.environ[name] for name in ("PATH", "HOME")} | {
        "LANG": "C.UTF-8",
        "WINEPREFIX": str(Path(built, "prefix").resolve()),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree=;mshtml=;ucrtbase=n,b",
        "PYTHONPATH": f"Z:{built}/{'with' if kernels else 'without'}_kernels",
    }
    python = Path(built, "python/python.exe").resolve()
    command = ["wine", python, "-c", MAIN.format(first), *map(str, arguments), "--json"]
    run = partial(subprocess.run, command, env=variables, input="", capture_output=True, text=True)
    try:
        done = run(timeout=200)
    except subprocess.TimeoutExpired:
        if kernels:
            raise
        # A process with ONNX Runtime can hang under Wine on a busy machine, for no known cause.
        warnings.warn("Wine hung, and was tried once more", stacklevel=1)
        done = run(timeout=400)
    if done.returncode != 9:
        Path("temp").rmdir()  # fails if anything was left there
    return done


def succeeds(*arguments, **options):
    done = on_windows(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def inputs():
    pair = simulation.pair((20, 22), 8, offset=(3.3, 1.9))
    pair.hs[:, :3, :4] = 0
    hs, pan = write_tifs(pair, nodata=0)
    return hs.rename("würfel.tif"), "--pan", pan


def assert_as_on_linux(name, wanted):
    np.testing.assert_allclose(read(name).astype(int), np.ma.filled(wanted), atol=1)


@pytest.mark.parametrize(("kernels", "backend"), [(True, "fft"), (False, "onnxruntime")])
def test_sharpen_matches_linux_with_the_kernels_and_without(inputs, kernels, backend):
    Path("out.tif").write_text("an older result")
    flags = "-o", "out.tif", "--no-tune", "--overwrite", "--max-memory", "1G", "--quality", "q.tif"
    assert (
        succeeds("sharpen", *inputs, *flags, kernels=kernels, first=NO_ROOM)["backend"] == backend
    )
    assert_as_on_linux("out.tif", rhopnn.sharpen(*inputs[::2], no_tune=True, device="cpu"))
    assert files_here() == ["out.tif", "pan.tif", "q.tif", "würfel.tif"]


def test_apply_replaces_a_compact_output_which_expand_writes_out(scene, bundle):
    rhopnn.apply(bundle, scene, output="cube.vrt", bands="1")
    succeeds("apply", bundle, scene, "-o", "cube.vrt", "--overwrite")
    succeeds("expand", "cube.vrt", "-o", "cube.hdr")
    assert [re.sub(r"-\w+", "", x) for x in files_here()] == [
        f"cube.{ending}" for ending in ("hdr", "img", "parts", "vrt")
    ]
    assert_as_on_linux("cube.img", read(rhopnn.apply(bundle, scene, output="linux.vrt").output))


def test_a_killed_run_is_resumed(inputs):
    command = "sharpen", *inputs, "-o", "out.tif", "--no-tune"
    assert on_windows(*command, first=KILLED).returncode == 9
    assert Path("out.tif.rhopnn-partial/progress/bands.jsonl").read_text().count("\n") == 3
    succeeds(*command, "--resume")
    assert_as_on_linux("out.tif", rhopnn.sharpen(*inputs[::2], no_tune=True, device="cpu"))
    assert files_here() == ["out.tif", "pan.tif", "würfel.tif"]


def test_doctor_says_what_is_lacking_with_no_word_of_nvidias_drivers():
    report = succeeds("doctor", kernels=False)
    details = {check["name"]: check["detail"] for check in report["checks"]}
    assert "were not compiled" in details["fft"]
    assert not re.search("NVIDIA|driver", json.dumps(report["checks"]))
    assert report["system"]["available_memory_mb"] > 0


def test_bench_measures():
    row, *_ = succeeds("bench", "--backend", "fft", "--seconds", "0.01")["backends"]
    assert row["megapixel_bands_per_second"] > 0
