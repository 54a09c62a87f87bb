"""A library that kills the process which imports it, as ONNX Runtime does with cores offline."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from samples import RHOPNN, in_a_process


@pytest.fixture
def aborts(monkeypatch):
    def plant(module):
        Path("broken").mkdir(exist_ok=True)
        Path(f"broken/{module}.py").write_text(
            "import os; os.write(2, b'cpuinfo failed'); os.abort()"
        )
        monkeypatch.setenv("PYTHONPATH", str(Path("broken").absolute()), prepend=os.pathsep)

    return plant


def failing(*arguments):
    return subprocess.run([*RHOPNN, *map(str, arguments), "--json"], capture_output=True, text=True)


def test_a_run_that_can_do_without_onnx_runtime_does_and_another_says_why_not(
    aborts, scene, bundle
):
    aborts("onnxruntime")
    assert (
        in_a_process("apply", bundle, scene, "-o", "a.tif", "--device", "cpu")["backend"] == "fft"
    )
    done = failing("apply", bundle, scene, "-o", "b.tif", "--backend", "onnxruntime")
    assert (done.returncode, "would kill the process (cpuinfo failed)" in done.stderr) == (2, True)


def test_doctor_outlives_each_crash_and_makes_the_other_checks(aborts):
    aborts("onnxruntime"), aborts("torch")
    done = failing("doctor")
    checks = {c["name"]: c for c in json.loads(done.stdout)["checks"] if c["device"] == "cpu"}
    statuses = {name: check["status"] for name, check in checks.items()}
    assert statuses == {"fft": "ok", "onnxruntime": "unavailable", "torch": "failed"}
    assert (done.returncode, "crashed (Aborted): cpuinfo failed" in checks["torch"]["detail"]) == (
        1,
        True,
    )


@pytest.mark.parametrize("module", ["rasterio", "numpy"])
def test_doctor_outlives_a_library_that_every_run_needs(aborts, module):
    aborts(module)
    report = json.loads(failing("doctor").stdout)
    assert ([check["status"] for check in report["checks"]], report["ok"]) == (["failed"], False)
    assert report["system"]["threads"]
