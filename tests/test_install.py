"""Clean installs outside the checkout. `make test-install` runs them."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rhopnn as whole
from samples import QUICK, ROOT, read, rmse

pytestmark = [pytest.mark.install, pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")]


def install(python, *requirements):
    subprocess.run([python, "-m", "venv", "env"], check=True)
    subprocess.run(["env/bin/pip", "install", "--quiet", "--no-compile", *requirements], check=True)


def rhopnn(*arguments):
    return json.loads(subprocess.check_output(["env/bin/rhopnn", *arguments, "--json"]))


@pytest.fixture
def source():
    """The files that git tracks or would track, and nothing that a build has left."""
    listed = subprocess.check_output(
        ["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True
    )
    for name in listed.splitlines():
        if (ROOT / name).is_file():
            Path("source", name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, Path("source", name))
    return Path("source").absolute()


def test_the_wheel_holds_everything_and_runs_the_demo(source):
    subprocess.run([sys.executable, "-m", "build", "--outdir", "dist", source], check=True)
    (wheel,) = Path("dist").glob("*.whl")
    shipped = set(zipfile.ZipFile(wheel).namelist())
    for package in (
        "rhopnn",
        "train/rhopnn_train",
        "export/rhopnn_export",
        "scenes/rhopnn_scenes",
        "runtime/rhopnn_runtime",
    ):
        folder = source / package
        files = (path for path in folder.rglob("*.*") if path.suffix not in (".cpp", ".hpp"))
        assert {str(path.relative_to(folder.parent)) for path in files} <= shipped
        assert f"{folder.name}/py.typed" in shipped
    assert any("native/_baseline" in name for name in shipped)
    install(
        sys.executable,
        f"{wheel}[train]",
        re.search(r"torch==[\d.]+", (ROOT / "Makefile").read_text())[0],
    )
    assert rhopnn("demo")["e_max"] <= 0.65
    assert read("rhopnn-demo/sharpened.tif").shape == (200, 144, 144)
    assert Path("rhopnn-demo/before-after.png").exists()


def test_the_cpu_extra_alone_applies_and_evaluates_from_a_git_url(source, scene, bundle):
    """On the oldest supported Python, if RHOPNN_OLDEST_PYTHON names it."""
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Snapshot"]):
        subprocess.run([*git, *arguments], check=True)
    install(
        os.environ.get("RHOPNN_OLDEST_PYTHON", sys.executable),
        f"rhopnn[cpu] @ git+file://localhost{source}",
    )
    assert rhopnn("doctor")["versions"]["torch"] is None
    for backend in ("fft", "onnxruntime"):
        made = rhopnn("apply", bundle, scene, "-o", f"{backend}.tif", "--backend", backend)
        assert rhopnn("evaluate", f"{backend}.tif", scene)["e_max"] == pytest.approx(
            made["e_max"], abs=1e-4
        )
    assert rhopnn("demo")["e_max"] <= 0.65
    missing = subprocess.run(
        ["env/bin/rhopnn", "batch", scene, "-o", "out"], capture_output=True, text=True
    )
    assert (missing.returncode, "pip install 'dask[distributed]" in missing.stderr) == (2, True)


def test_the_runtime_alone_streams_a_real_pair(source, real_data):
    """From its own wheel, on the oldest supported Python if RHOPNN_OLDEST_PYTHON names it."""
    python = os.environ.get("RHOPNN_OLDEST_PYTHON", sys.executable)
    subprocess.run([python, "-m", "venv", "env"], check=True)
    wheel = ["env/bin/pip", "wheel", "--quiet", "--no-deps", "--wheel-dir=dist", source / "runtime"]
    subprocess.run(wheel, check=True)
    (site,) = Path("env").glob("lib/*/site-packages")
    before = set(site.iterdir())
    subprocess.run(
        ["env/bin/pip", "install", "--quiet", "--no-compile", *Path("dist").glob("*.whl")],
        check=True,
    )
    added = set(site.iterdir()) - before
    size = sum(file.stat().st_size for folder in added for file in folder.rglob("*"))
    print(f"The runtime installs {size / 1e6:.0f} MB")
    names = {x.name.partition("-")[0] for x in added if x.suffix == ".dist-info"}
    assert (names, size <= 80e6) == ({"numpy", "rhopnn_runtime", "safetensors"}, True)
    cube, guide = (read(real_data / f"neon/OSBS_9_{name}.tif") for name in ("cube", "photo"))
    cube = cube[20:100:20]
    cube.swapaxes(0, 1).tofile("cube.raw")
    guide.swapaxes(0, 1).tofile("guide.raw")
    types = f"--cube-dtype={cube.dtype}", f"--guide-dtype={guide.dtype}"
    brief = QUICK | {"first_band_epochs": 0, "base_steps": 1, "eta": 0}
    for preset, limit in (("fast", 0.5), ("paper", 0.05)):
        bundle = whole.tune(cube, guide, preset=preset, register="off", config=brief)
        whole.export_stream(bundle, preset, columns=cube.shape[2])
        command = (
            "env/bin/rhopnn-stream",
            preset,
            "--cube=cube.raw",
            "--guide=guide.raw",
            "-o-",
            *types,
        )
        lines = np.frombuffer(
            subprocess.check_output([*command, "--backend=fft", "--register=off"]), cube.dtype
        )
        sharp, applied = (
            lines.reshape(-1, len(cube), guide.shape[2]).swapaxes(0, 1),
            whole.apply(bundle, cube, guide, register="off"),
        )
        assert rmse(sharp, applied) < limit * rmse(cube.repeat(10, 1).repeat(10, 2), applied)
