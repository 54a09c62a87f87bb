"""Clean installs outside the checkout. `make test-install` runs them."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from samples import ROOT, read

pytestmark = pytest.mark.install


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
    missing = subprocess.run(
        ["env/bin/rhopnn", "batch", scene, "-o", "out"], capture_output=True, text=True
    )
    assert (missing.returncode, "pip install 'dask[distributed]" in missing.stderr) == (2, True)
