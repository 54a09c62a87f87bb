import json
import subprocess

import rhopnn
from samples import RHOPNN


def events_of(*arguments):
    command = [*RHOPNN, *map(str, arguments), "--progress-json", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    return done, [json.loads(line) for line in done.stderr.splitlines()]


def test_a_program_gets_every_stage_and_warning_as_a_line_of_json(scene, quick):
    done, events = events_of(
        "sharpen", scene, "-o", "out.tif", "--config", quick, "--bundle-precision", "float16"
    )
    progress = [event for event in events if event["event"] == "progress"]
    stages = list(dict.fromkeys(event["stage"] for event in progress))
    assert stages == ["Reading", "Registering", "Tuning", "Components", "Sharpening"]
    fractions = [event["fraction"] for event in events if "fraction" in event]
    assert (done.returncode, fractions, fractions[-1]) == (0, sorted(fractions), 1)
    assert [event["done"] for event in progress if event["stage"] == "Sharpening"] == [0, 1, 2, 3]
    warnings = [event["message"] for event in events if event["event"] == "warning"]
    assert warnings == json.loads(done.stdout)["warnings"] != []


def test_bad_input_and_bad_usage_are_events_too():
    for arguments, cause in (
        (("absent.mat", "-o", "x.tif"), "no such file"),
        (("x.mat",), "--output"),
    ):
        done, (event,) = events_of("sharpen", *arguments)
        assert (done.returncode, event["event"], cause in event["message"]) == (2, "error", True)


def test_python_can_give_a_function(scene):
    events = []
    rhopnn.sharpen(scene, method="exp", progress=events.append)
    assert (events[-1]["stage"], events[-1]["done"]) == ("Sharpening", 3)
