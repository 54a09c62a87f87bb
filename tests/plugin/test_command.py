"""The parts of the plug-in that need no QGIS."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from rhopnn.runs.workspace import workspace
from rhopnn_qgis import command
from rhopnn_qgis.colours import true_colour_bands
from rhopnn_qgis.wording import in_the_dialogs_words


def test_qgis_settings_and_folders_stay_out_but_the_users_own_do_not():
    variables = {
        "PATH": "/opt/qgis/bin:/usr/bin",
        "LD_LIBRARY_PATH": "/opt/qgis/lib:/opt/cuda/lib",
        "AWS_PROFILE": "mine",
        **dict.fromkeys(("PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "PROJ_LIB"), "/opt/qgis"),
    }
    kept = {"PATH": "/usr/bin", "LD_LIBRARY_PATH": "/opt/cuda/lib", "AWS_PROFILE": "mine"}
    assert command.clean_environment(variables, "/opt/qgis") == kept
    assert command.clean_environment(variables, "/usr")["PATH"] == variables["PATH"]


def test_a_missing_command_says_how_to_install_it(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("HOME", str(Path.cwd()))
    with pytest.raises(command.CommandError, match=r"was not found.*pip install"):
        command.find_command("")


def run(program, is_cancelled=bool, on_event=print):
    arguments = [sys.executable, "-uc", program]
    return command.run(arguments, os.environ, Path("out.tif"), on_event, is_cancelled)


def test_a_run_that_ignores_the_request_to_stop_is_killed_and_cleared_away(monkeypatch):
    monkeypatch.setattr(command, "_GRACE_SECONDS", 0.1)
    program = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN), os.mkdir("out.tif.rhopnn-partial")
print("started", file=sys.stderr), time.sleep(60)
"""
    events = []
    assert run(program, lambda: bool(events), events.append) is None
    assert list(Path().iterdir()) == []


def test_a_crash_gives_its_last_words_and_spares_another_runs_folder():
    Path("out.tif.rhopnn-partial").mkdir()
    with pytest.raises(command.CommandError, match="out of luck"):
        run("raise SystemExit('out of luck')")
    assert Path("out.tif.rhopnn-partial").exists()


@pytest.mark.parametrize(
    ("wavelengths", "bad", "expected"),
    [
        ([860, 650, 560, 480, 440], [], [2, 3, 4]),
        ([450, 460, 550, 640, 660], [2, 4], [5, 3, 1]),
        ([1000, 1200, 1600, 2000, 2200], [], [4, 3, 2]),
        ([None] * 5, [3], [5, 4, 1]),
        ([500], [1], [1, 1, 1]),
    ],
)
def test_the_colours_follow_the_wavelengths_of_good_bands(wavelengths, bad, expected):
    bands = [
        {"wavelength": nm, "flag": "bad" if n in bad else None}
        for n, nm in enumerate(wavelengths, 1)
    ]
    assert true_colour_bands(bands) == expected


def test_a_folder_that_a_live_run_has_taken_meanwhile_is_spared():
    with ExitStack() as other_run:

        def take(_):
            other_run.enter_context(workspace(Path("out.tif"), {}, resume=False))

        with pytest.raises(command.CommandError):
            run("raise SystemExit('refused')", on_event=take)
        assert Path("out.tif.rhopnn-partial/fingerprint.json").exists()


def test_the_log_gets_no_secret_of_a_url():
    shown = command.without_secrets("--pan=/vsicurl/https://me:word@host/a b.tif?sig=token")
    assert shown == "--pan=/vsicurl/https://host/a b.tif"
    assert command.without_secrets("what?.tif") == "what?.tif"


@pytest.mark.parametrize(
    "place",
    [
        "AppData/Roaming/Python/Python312/Scripts/rhopnn.exe",
        "Library/Python/3.12/bin/rhopnn",
        "miniforge3/envs/rhopnn/Scripts/rhopnn.exe",
    ],
)
def test_the_command_is_found_where_windows_and_macos_put_it(monkeypatch, place):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("HOME", str(Path.cwd()))
    (program := Path(place).absolute()).parent.mkdir(parents=True)
    program.touch(0o755)
    assert (
        command.find_command("") == command.find_command(f'"{program.parents[1]}"') == str(program)
    )


def test_a_message_names_the_dialogs_inputs_and_no_flag_that_it_lacks():
    said = in_the_dialogs_words("a--pan.tif: give one with --pan, or --pan-bands; --dtype keeps it")
    assert said == (
        'a--pan.tif: give one with "Guide", or "Bands of the guide"; the command line\'s --dtype '
        "keeps it"
    )
