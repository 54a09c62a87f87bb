"""Nothing is lost, and no partial file has the final name."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from rhopnn.runs.checkpoints import Checkpoints
from rhopnn.runs.finished import finished_by
from rhopnn.runs.job import Job
from rhopnn.runs.output import FileOutput
from rhopnn.runs.request import Request
from rhopnn.runs.workspace import workspace
from rhopnn_scenes.fusion.rendering.sharpener import Sharpener
from rhopnn_scenes.image.raster import Band
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.writers.geotiff import GeoTiffWriter
from rhopnn_scenes.scene.sampling import Axis
from samples import QUICK, files_here, read, write_tifs

# The real program, which sends itself a signal after two bands of some stage.
SIGNALLED = """
import os, sys, rhopnn.cli
from rhopnn.runs import checkpoints, output
owner = {"tune": checkpoints.Checkpoints, "write": output.FileOutput}[sys.argv.pop(1)]
number, add, calls = int(sys.argv.pop(1)), owner.add, []
def signalling(*arguments):
    add(*arguments)
    calls.append(1)
    if len(calls) == 2:
        os.kill(os.getpid(), number)
owner.add, output._FLUSH_SECONDS = signalling, 0
rhopnn.cli.main()
"""
# A file size limit fails writes as a full disk does.
LIMITED = """
import resource, signal, rhopnn.cli
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
rhopnn.cli.main()
"""


@pytest.fixture(scope="module")
def unbroken(scene):
    return rhopnn.sharpen(scene, config=QUICK)


def count_calls(monkeypatch, owner, name, stop_at=None):
    calls, original = [], getattr(owner, name)

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize(
    ("stage", "number", "code"),
    [
        ("tune", signal.SIGKILL, -9),
        ("write", signal.SIGKILL, -9),
        ("tune", signal.SIGTERM, 143),
        ("write", signal.SIGINT, 130),
    ],
)
def test_after_a_signal_resume_gives_the_same_pixels(
    cli, scene, quick, unbroken, monkeypatch, stage, number, code
):
    arguments = ["sharpen", scene, "-o", "out.tif", "--config", quick, "--save-bundle", "b"]
    broken = subprocess.run(
        [sys.executable, "-c", SIGNALLED, stage, str(number.value), *arguments],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    )
    assert (broken.returncode, Path("out.tif").exists()) == (code, False)
    assert (
        code < 0
        or broken.stderr == "rhopnn: error: interrupted; run again with --resume to continue\n"
    )
    tuned, sharpened = (
        count_calls(monkeypatch, Checkpoints, "add"),
        count_calls(monkeypatch, Sharpener, "sharpen"),
    )
    assert len(cli(*arguments, "--resume", "--json").json["bands"]) == 3
    assert (len(tuned), len(sharpened) <= 1) == ((1, False) if stage == "tune" else (0, True))
    assert np.array_equal(read("out.tif"), unbroken)
    assert files_here() == ["b", "out.tif"]


@pytest.mark.parametrize("output", ["out.tif", "out.img", "out.mat"])
def test_after_a_full_disk(cli, scene, bundle, output):
    arguments = ["apply", bundle, scene, "-o", output, "--dtype", "float64", "--backend", "fft"]
    broken = subprocess.run(
        [sys.executable, "-c", LIMITED, *arguments], capture_output=True, text=True
    )
    assert (broken.returncode, Path(output).exists()) == (1, False)
    assert "--resume" in broken.stderr.splitlines()[-1]
    assert cli(*arguments, "--resume").code == 0
    expected = rhopnn.apply(bundle, scene, dtype="float64", backend="fft")
    assert np.array_equal(open_raster(output, "output").read([0, 1, 2])[0], expected)


@pytest.mark.parametrize("flush_seconds", [0, 100])
@pytest.mark.parametrize("damaged", [0, 1, 2])
def test_any_band_that_is_stored_wrongly_fails_the_run(scene, monkeypatch, flush_seconds, damaged):
    write = GeoTiffWriter.write
    monkeypatch.setattr("rhopnn.runs.output._FLUSH_SECONDS", flush_seconds)
    monkeypatch.setattr(GeoTiffWriter, "write", lambda s, n, x: write(s, n, x + (n == damaged)))
    with pytest.raises(rhopnn.RhopnnError, match=f"band {damaged + 1} reads back differently"):
        rhopnn.sharpen(scene, output="out.tif", method="exp")


def test_a_write_that_the_disk_loses_in_the_background_fails_the_run(scene, bundle, monkeypatch):
    failures = [OSError("Input/output error")]

    def fails_once(path):
        if failures:
            raise failures.pop()

    monkeypatch.setattr("rhopnn.runs.output._FLUSH_SECONDS", 0)
    monkeypatch.setattr("rhopnn.runs.output.sync", fails_once)
    with pytest.raises(rhopnn.RhopnnError, match=r"writing failed \(Input/output error"):
        rhopnn.apply(bundle, scene, output="out.tif")
    assert not Path("out.tif").exists()


@pytest.mark.filterwarnings("ignore:.*not georeferenced")
def test_resume_refuses_changes_keeps_the_work_and_redoes_damaged_bands(pair, monkeypatch):
    hs, pan = write_tifs(pair)
    Path("out.img").write_text("the old result")
    options = {"output": "out.img", "config": QUICK, "overwrite": True}
    with monkeypatch.context() as patch:
        count_calls(patch, FileOutput, "add", stop_at=3)
        with pytest.raises(KeyboardInterrupt):
            rhopnn.sharpen(hs, pan, **options)
    assert Path("out.img").read_text() == "the old result"
    for changes, part in (
        ({"gamma": 0.5}, "settings"),
        ({"bands": [1]}, "inputs"),
        ({"dtype": "int32"}, "output options"),
    ):
        with pytest.raises(rhopnn.InputError, match=f"changed since the run began: {part};"):
            rhopnn.sharpen(hs, pan, resume=True, **options, **changes)
    with pytest.raises(rhopnn.InputError, match="began: inputs;"):
        rhopnn.sharpen(hs, pair.pan + (pair.pan == pair.pan.max()), resume=True, **options)
    with Path("out.img.rhopnn-partial/output/out.img").open("r+b") as staged:
        staged.seek(pair.pan.nbytes + 99)
        staged.write(b"damage")
    sharpened = count_calls(monkeypatch, Sharpener, "sharpen")
    rhopnn.sharpen(hs, pan, resume=True, **options)
    assert len(sharpened) == 2
    assert np.array_equal(read("out.img"), rhopnn.sharpen(hs, pan, config=QUICK))


def test_tune_resumes_and_a_plain_rerun_says_that_it_starts_over(scene, monkeypatch):
    for output in ("a", "b"):
        with monkeypatch.context() as patch:
            count_calls(patch, Checkpoints, "add", stop_at=3)
            with pytest.raises(KeyboardInterrupt):
                rhopnn.tune(scene, output=output, config=QUICK)
    resumed = rhopnn.tune(scene, output="a", config=QUICK, resume=True)
    with pytest.warns(rhopnn.RhopnnWarning, match="starting over"):
        fresh = rhopnn.tune(scene, output="b", config=QUICK)
    assert resumed.bands == fresh.bands
    assert np.array_equal(resumed.weights(2)["conv1.weight"], fresh.weights(2)["conv1.weight"])


def test_two_runs_in_one_folder_do_not_collide(cli, scene, bundle):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: rhopnn.apply(bundle, scene, output=name), ["a.tif", "b.tif"]))
    assert np.array_equal(read("a.tif"), read("b.tif"))
    with workspace(Path("c.tif"), {}, resume=False) as folder:
        cli("apply", bundle, scene, "-o", "c.tif").refused("another run is writing it")
        assert folder.exists()
    assert files_here() == ["a.tif", "b.tif"]


@pytest.mark.parametrize("command", ["sharpen", "tune"])
def test_what_another_run_finishes_before_the_lock_is_not_replaced(scene, monkeypatch, command):
    def late(target, *arguments):
        target.write_text("the other run's")
        return workspace(target, *arguments)

    monkeypatch.setattr("rhopnn.runs.run.workspace", late)
    with pytest.raises(rhopnn.InputError, match="already exists"):
        getattr(rhopnn, command)(scene, output="out.tif", config=QUICK)
    assert Path("out.tif").read_text() == "the other run's"


def test_a_renamed_class_does_not_make_a_finished_run_count_as_new(scene, monkeypatch):
    def job():
        return Job(Request({"method": "exp"}), scene, None, Path("out.tif"))

    rhopnn.sharpen(scene, output="out.tif", method="exp")
    for kind in (Axis, Band):
        monkeypatch.setattr(kind, "__repr__", lambda _: "Renamed()")
    assert "Renamed" in repr(job().scene.axes)
    assert finished_by(job()) == f"rhopnn {rhopnn.__version__}"
