"""Full disks, replaced inputs and odd numbers lose no work, and ruin none."""

import json
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from samples import CORNER, QUICK, files_here, grid, read, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
PLAIN = {"method": "glp-fs", "register": "off", "mtf_gain": 0.3}


@pytest.fixture
def inputs():
    return write_tifs(simulation.pair((20, 24), 6, 3))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out.tif", {}),
        ("out.tif", {"creation_options": {"COMPRESS": "DEFLATE"}}),
        ("out.tif", {"format": "cog"}),
        ("out.img", {}),
        ("out.mat", {}),
        ("out.vrt", {}),
    ],
)
def test_wherever_the_disk_fills_one_resume_gives_the_unbroken_pixels(inputs, name, options):
    """In another process, since the limit would also hit the files of pytest."""
    program = f"""
import resource, warnings, numpy, rhopnn
from rhopnn_scenes.io.inputs import open_raster
warnings.simplefilter("ignore")
inputs, options, broken = {[*map(str, inputs)]}, {PLAIN | options}, 0
rhopnn.sharpen(*inputs, output="whole-{name}", **options)
whole = open_raster("whole-{name}", "output").read(range(6))[0]
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in numpy.geomspace(100, 70_000, 24).astype(int).tolist():
    output = f"{{room}}-{name}"
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        rhopnn.sharpen(*inputs, output=output, **options)
    except (rhopnn.RhopnnError, OSError):
        broken += 1
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    rhopnn.sharpen(*inputs, output=output, resume=True, **options)
    assert numpy.array_equal(open_raster(output, "output").read(range(6))[0], whole), room
assert broken >= 12
"""
    done = subprocess.run([sys.executable, "-B", "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1000:]
    assert not [file for file in files_here() if file.endswith((".tmp", "-partial"))]


@pytest.mark.parametrize("name", ["out.vrt", "out.hdr"])
def test_after_a_kill_at_any_change_to_a_folder_one_resume_leaves_only_the_outputs(inputs, name):
    """Each run is a fork, and replaces an older output."""
    program = f"""
import itertools, os, pathlib, shutil, sys, warnings, pystac, rhopnn
import PIL.TiffImagePlugin, scipy.linalg, scipy.ndimage, scipy.optimize, scipy.spatial
rhopnn.sharpen
warnings.simplefilter("ignore")

def run(folder, moment=None, **more):
    if child := os.fork():
        return os.waitpid(child, 0)[1]
    changes = itertools.count()
    def watch(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir") and next(changes) == moment:
            os.kill(os.getpid(), 9)
    os.chdir(folder)
    sys.addaudithook(watch)
    options = dict({PLAIN}, stac=True, datetime="2024-06-01", overwrite=True, **more)
    rhopnn.sharpen(*{[str(path.absolute()) for path in inputs]}, output="{name}", **options)
    os._exit(0)

def files(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*"))

os.mkdir("older")
assert run("older", bands="1") == 0
assert run(whole := pathlib.Path(shutil.copytree("older", "whole")), bands="1-2") == 0
for moment in itertools.count():
    folder = pathlib.Path(shutil.copytree("older", str(moment)))
    if not run(folder, moment, bands="1-2"):
        break
    assert run(folder, bands="1-2", resume=True) == 0, moment
    assert files(folder) == files(whole), (moment, files(folder))
    found, wanted = (rhopnn.info(x / "out.stac.json") for x in (folder, whole))
    assert found["bands"] == wanted["bands"]
    assert rhopnn.open(folder / "{name}").equals(rhopnn.open(whole / "{name}")), moment
assert moment > 10
"""
    done = subprocess.run([sys.executable, "-B", "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1000:]


def test_a_run_stops_if_an_input_is_replaced(inputs):
    other = write_tif("other.tif", read(inputs[0])[:, ::-1], grid(30))

    def replace(event):
        if event["stage"] == "Sharpening" and other.exists():
            other.replace(inputs[0])

    with pytest.raises(rhopnn.RhopnnError, match="was changed during the run"):
        rhopnn.sharpen(*inputs, output="out.tif", progress=replace, **PLAIN)
    assert not Path("out.tif").exists()


@pytest.mark.parametrize("removed", [0, 1, 2, 3, 99])
@pytest.mark.parametrize("command", ["sharpen", "tune", "expand"])
def test_a_stop_in_the_clearing_up_can_be_resumed(inputs, monkeypatch, command, removed):
    def stop(folder, **_):
        for path in sorted(path for path in Path(folder).rglob("*") if path.is_file())[:removed]:
            path.unlink()
        raise KeyboardInterrupt

    rhopnn.sharpen(*inputs, output="made.tif", **PLAIN)
    run = {
        "sharpen": partial(rhopnn.sharpen, *inputs, output="out.tif", **PLAIN),
        "tune": partial(rhopnn.tune, *inputs, output="out.st", config=QUICK, register="off"),
        "expand": partial(rhopnn.expand, "made.tif", output="out.tif"),
    }[command]
    before = files_here()
    with monkeypatch.context() as patch:
        patch.setattr("rhopnn.runs.workspace.shutil.rmtree", stop)
        patch.setattr("rhopnn.runs.workspace.FileLock.acquire", lambda *_, **__: None)
        with pytest.raises(KeyboardInterrupt):
            run()
    with pytest.raises(rhopnn.InputError, match="already exists"):
        run(resume=True, bands="1-2")
    run(resume=True)
    assert files_here() == sorted([*before, run.keywords["output"]])


def test_an_items_hrefs_are_encoded(inputs):
    listed = {"stac": True, "datetime": "2024-06-01T10:30:00Z"}
    rhopnn.sharpen(*inputs, output="a b#1.tif", **PLAIN, **listed)
    item = json.loads(Path("a b#1.stac.json").read_text())
    assert item["assets"]["data"]["href"] == "./a%20b%231.tif"
    assert rhopnn.info("a b#1.stac.json")["count"] == 6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps([{"rel": "child", "href": "x.json"}] * 1000), "lists 0 items"),
        ("[" * 100_000 + "]" * 100_000, "nested too deeply"),
        ("[" + "[]," * 1_100_000 + "[]]", "too large"),
    ],
    ids=["circular", "deep", "wide"],
)
def test_an_absurd_catalogue_is_refused(cli, text, cause):
    Path("x.json").write_text(f'{{"stac_version": "1.1.0", "links": {text}}}')
    cli("info", "x.json").refused(cause)


def test_huge_values_are_data_if_they_are_many():
    pair = simulation.pair((20, 24), 2, 3)
    huge = rhopnn.sharpen(pair.hs * 1e27, pair.pan, **PLAIN)
    usual = rhopnn.sharpen(pair.hs * 1.0, pair.pan, **PLAIN)
    np.testing.assert_allclose(np.ma.filled(huge, 0) / 1e27, usual, rtol=1e-4)


def test_odd_options_are_read_rightly_or_blamed(cli, inputs):
    run = "sharpen", inputs[0], "--pan", inputs[1], "--method", "exp", "-o", "o.tif", "--overwrite"
    cli(*run, "--resolution", 50).refused("--resolution 50")
    west, north = CORNER
    assert cli(*run, "--bounds", f"{west:.6e}", north - 300, west + 300, north).code == 0
    assert rhopnn.info("o.tif")["transform"][2] == west
    classes = np.zeros((1, 20, 24), "i2")
    classes[:, :5] = -1
    mask = write_tif("classes.tif", classes, grid(15))
    masked = (cli(*run, "--mask", mask, "--mask-values", x, "--json") for x in ("-1", "1"))
    assert [outcome.json["excluded"] for outcome in masked] == pytest.approx([0.25, 0], abs=0.06)


def test_a_link_to_a_compact_output_opens(inputs):
    Path("runs").mkdir()
    rhopnn.sharpen(*inputs, output="runs/cube.vrt", no_tune=True)
    Path("latest.vrt").symlink_to("runs/cube.vrt")
    rhopnn.expand("latest.vrt", output="out.tif")
    np.testing.assert_allclose(read("out.tif"), read("runs/cube.vrt"), atol=1)


def test_what_described_a_replaced_output_goes_or_is_named(inputs):
    more = {"stac": True, "datetime": "2024-06-01T10:30:00Z", "uncertainty": "mine.tif"}
    rhopnn.sharpen(*inputs, output="out.tif", **PLAIN, **more)
    with pytest.warns(
        rhopnn.RhopnnWarning, match="mine.tif describes the output that was replaced"
    ):
        rhopnn.sharpen(*inputs, output="out.tif", bands=[1], overwrite=True, **PLAIN)
    assert sorted(files_here()) == ["hs.tif", "mine.tif", "out.tif", "pan.tif"]


def test_an_item_whose_cube_is_gone_is_named_or_goes_with_overwrite(inputs):
    rhopnn.sharpen(*inputs, output="out.tif", stac=True, datetime="2024-06-01", **PLAIN)
    rhopnn.sharpen(*inputs, output="out.vrt", overwrite=True, **PLAIN)  # its item is another's
    Path("out.tif").unlink()
    with pytest.warns(rhopnn.RhopnnWarning, match="out.stac.json describes the output that was"):
        rhopnn.sharpen(*inputs, output="out.tif", bands=[1], **PLAIN)
    assert {"out.stac.json", "out.quality.tif"} < set(files_here())
    rhopnn.expand("out.vrt", output="out.tif", overwrite=True)
    assert not {"out.stac.json", "out.quality.tif"} & set(files_here())


def test_an_item_is_json_even_with_nan_and_a_resumed_run_corrects_its_time(inputs):
    cube = write_tif("nan.tif", np.full((2, 20, 24), 5, "f4"), grid(30), nodata=np.nan)
    for day in ("01", "02"):
        listed = {"stac": True, "datetime": f"2024-06-{day}", "resume": True}
        rhopnn.sharpen(cube, inputs[1], output="out.tif", src_nodata=np.nan, **listed, **PLAIN)
        item = json.loads(Path("out.stac.json").read_text(), parse_constant=pytest.fail)
        assert item["properties"]["datetime"] == f"2024-06-{day}T00:00:00Z"
    assert item["assets"]["data"]["nodata"] == "nan"


@pytest.mark.parametrize("command", ["expand", "degrade", "evaluate"])
def test_every_command_that_reads_at_length_notices_a_replaced_input(inputs, command):
    rhopnn.sharpen(*inputs, output="made.tif", **PLAIN)
    target = Path("made.tif") if command == "expand" else inputs[0]

    def replace(event):
        Path(shutil.copy(target, "new.tif")).replace(target)

    arguments, options = {
        "expand": (["made.tif"], {"output": "out.tif"}),
        "degrade": (inputs, {"output": "out.mat", "ratio": 2, "register": "off"}),
        "evaluate": (["made.tif", *inputs], {}),
    }[command]
    with pytest.raises(rhopnn.RhopnnError, match="was changed during the run"):
        getattr(rhopnn, command)(*arguments, progress=replace, **options)
    assert not [*Path().glob("out.tif"), *Path().glob("out.mat")]
