"""Runs the manual's examples, and holds its reference tables to the code."""

import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import click
import numpy as np
import pytest

import products
import rhopnn
import simulation
from rhopnn.api import options
from rhopnn.cli.commands import cli as commands
from rhopnn.runs.request import Request
from rhopnn_runtime.command import parser
from rhopnn_runtime.streaming.health import FAULTS, Health
from rhopnn_scenes.fusion.rendering.sharpener import FLAG_REASONS
from rhopnn_scenes.settings import Settings
from samples import ROOT, grid, read, rmse, write_mat, write_tif, write_tifs

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block is left out if the line above it is a comment that says why.
BLOCK = re.compile(r"(?<!-->\n)^```(sh|python|toml|csv)\n(.*?)^```", re.S | re.M)
EXAMPLES = {page.name: blocks for page in PAGES if (blocks := BLOCK.findall(page.read_text()))}


def manual(name):
    return (ROOT / "docs" / name).read_text()


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run(cli, page, monkeypatch):
    given = Request.given_settings
    brief = {"first_band_steps": 1, "first_band_epochs": 0, "base_steps": 0, "gamma_low": 0.1}
    monkeypatch.setattr(Request, "given_settings", lambda self: given(self) | brief)
    pair = simulation.pair((18, 20), 4)
    write_tifs(pair)
    Path("scenes").mkdir()
    shutil.copy(write_mat("scene.mat", pair), "other.mat")
    shutil.copy("scene.mat", "scenes")
    simulation.write_prisma("PRS_L2D_STD_20231229.he5", (8, 9))
    products.write_sentinel2(pair).rename("S2A_MSIL2A_20230101.SAFE")
    write_tif("cube.tif", pair.hs, grid(60), pair.wavelengths)
    for band, name in enumerate(("blue", "green", "red")):
        write_tif(f"{name}.tif", pair.truth[band], grid(10))
    names = {}
    for language, text in EXAMPLES[page]:
        if language == "python":
            exec(text, names)
        elif language != "sh":
            Path({"toml": "settings.toml", "csv": "pairs.csv"}[language]).write_text(text)
        else:
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                outcome = cli(*arguments)
                assert (program, outcome.code) == ("rhopnn", 0), (line, outcome.err)


def test_the_first_stream_gives_ndvi_and_takes_its_upload():
    script = "".join(re.findall(r"^```bash\n(.*?)^```", manual("first-stream.md"), re.S | re.M))
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script], env=os.environ | path, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr.count("Loaded the weights")) == (0, 1), done.stderr
    red, infrared = np.tensordot(np.loadtxt("mixes.txt"), read("rhopnn-demo/sharpened.tif"), 1)
    expected = (infrared - red) / (infrared + red)
    assert rmse(np.fromfile("ndvi.raw", "f4").reshape(144, 144), expected) < 0.1 * expected.std()


def test_every_flag_and_fault_of_a_stream_is_documented():
    flags = set(re.findall(r"--[a-z-]+", parser().format_usage())) - {"--version"}
    names = {*flags, *FAULTS, *(field.name for field in fields(Health))}
    assert {name for name in names if name not in manual("streams.md")} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            anchors = {re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings}
            assert anchor in anchors, f"{file}#{anchor}"


def leaves(group):
    for command in group.commands.values():
        yield from leaves(command) if isinstance(command, click.Group) else [command]


def test_every_flag_setting_band_flag_and_name_is_documented():
    flags = {p.opts[-1] for c in leaves(commands) for p in c.params if isinstance(p, click.Option)}
    for page, names in (
        ("commands.md", flags | {f"`{flag}`" for flag in FLAG_REASONS}),
        ("method.md", {f"`{field.name}`" for field in fields(Settings)}),
        ("python.md", set(rhopnn.__all__)),
    ):
        assert {name for name in names if name not in manual(page)} == set()


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("sharpen", options.SharpenOptions),
        ("tune", options.TuneOptions),
        ("apply", options.ApplyOptions),
        ("evaluate", options.EvaluateOptions),
        ("degrade", options.SceneOptions),
        ("expand", options.ExpandOptions),
        ("batch", options.BatchOptions),
    ],
)
def test_each_command_has_the_options_of_its_function(name, keywords):
    in_python = (
        set(inspect.signature(getattr(rhopnn, name)).parameters) | keywords.__optional_keys__
    )
    on_the_line = {parameter.name for parameter in commands.commands[name].params}
    assert in_python - {"options", "progress"} == on_the_line - {
        "as_json",
        "progress_json",
        "quiet",
        "verbose",
    }


FUNCTIONS = [name for name in dir(rhopnn) if inspect.isfunction(getattr(rhopnn, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_explains_every_keyword_and_its_default(name):
    function = getattr(rhopnn, name)
    text = inspect.getdoc(function)
    assert re.search(r"Args:.*Returns:.*Raises:.*Example:", text, re.S)
    entries = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", text, re.M))
    for parameter in inspect.signature(function).parameters.values():
        explained = entries[parameter.name].lower()
        assert parameter.default is parameter.empty or "default" in explained, parameter.name


def test_the_architecture_names_every_folder_and_no_other():
    packages = "rhopnn", "train/rhopnn_train", "scenes/rhopnn_scenes", "runtime/rhopnn_runtime"
    folders = {
        path.parent.name for name in packages for path in (ROOT / name).glob("*/__init__.py")
    }
    assert set(re.findall(r"^\| `(\w+)/`", manual("architecture.md"), re.M)) == folders
