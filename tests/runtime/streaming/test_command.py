"""`rhopnn-stream`, through real processes and pipes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from samples import without_weights

COMMAND = Path(sys.executable).with_name("rhopnn-stream")
LINE = 2 * 12 * 32  # bytes of the cube


@pytest.fixture
def cube(sensor):
    """Puts the stream file and the guide here, and returns the cube's bytes."""
    shutil.copy(sensor.file, "s.stream")
    sensor.pair.pan.tofile("guide")
    return sensor.pair.hs.swapaxes(0, 1).tobytes()


def start(*flags):
    command = COMMAND, "s.stream", "--cube=-", "--guide=guide", "--health=health", *flags
    return subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1)


def pixels(data):
    return np.frombuffer(data, "u2").reshape(-1, 12, 128).swapaxes(0, 1)


def feed(process, data, tiles):
    """Waits until that many tiles have come out."""
    process.stdin.write(data)
    process.stdin.flush()
    while not Path("health").exists() or Path("health").read_text().count("\n") < tiles:
        assert process.poll() is None
        time.sleep(0.02)


def test_it_streams_between_pipes(sensor, cube):
    process = start("-o-")
    out, err = process.communicate(cube)
    assert (process.returncode, err, (pixels(out) == sensor.clean).all()) == (0, b"", True)
    health = [*map(json.loads, Path("health").read_text().splitlines())]
    assert [(x["first_line"], x["faults"], len(x["errors"])) for x in health[-1:]] == [
        (200, [], 12)
    ]


def test_one_writer_may_fill_two_named_pipes_of_other_layouts(sensor, cube):
    os.mkfifo("c"), os.mkfifo("g")
    flags = (
        "--cube=c",
        "--guide=g",
        "-oout",
        "--interleave=bip",
        "--cube-dtype=int32",
        "--dtype=uint16",
    )
    process = subprocess.Popen([COMMAND, "s.stream", *flags])
    with Path("g").open("wb") as guide, Path("c").open("wb") as lines:
        guide.write(sensor.pair.pan.tobytes())
        guide.flush()
        lines.write(sensor.pair.hs.transpose(1, 2, 0).astype("i4").tobytes())
    assert (process.wait(), (pixels(Path("out").read_bytes()) == sensor.clean).all()) == (0, True)


@pytest.mark.parametrize(
    ("size", "cause"), [(45 * LINE + 7, b"7 bytes into a line"), (45 * LINE, b"before the other")]
)
def test_an_input_that_is_cut_short_gives_all_whole_lines(sensor, cube, size, cause):
    process = start("-o-")
    out, err = process.communicate(cube[:size])
    expected = sensor.run([(sensor.pair.hs[:, :45], sensor.pair.pan[:180])])[0]
    assert (process.returncode, cause in err, (pixels(out) == expected).all()) == (3, True, True)


def test_sigterm_writes_all_whole_lines(cube):
    with start("-oout") as process:
        feed(process, cube[: 35 * LINE + 9], 2)
        process.terminate()
        assert process.wait() == 143
    assert pixels(Path("out").read_bytes()).shape[1] == 140


def test_a_closed_pipe_ends_it_without_a_traceback(cube):
    process = start("-o-")
    process.stdout.close()
    process.stdout = None
    err = process.communicate(cube)[1]
    assert (process.returncode, len(err.splitlines())) == (141, 1)


@pytest.mark.parametrize("is_sound", [True, False])
def test_sighup_takes_an_upload_unless_it_is_damaged(sensor, cube, is_sound):
    with start("-oout") as process:
        feed(process, cube[: 22 * LINE], 1)
        rhopnn.export_stream(
            without_weights(sensor.bundle), "s.stream", columns=32, lines=10, overwrite=True
        )
        if not is_sound:
            os.truncate("s.stream", 100_000)
        process.send_signal(signal.SIGHUP)
        time.sleep(0.3)
        err = process.communicate(cube[22 * LINE :])[1]
    expected = sensor.run(networks=0)[0] if is_sound else sensor.clean
    np.testing.assert_allclose(pixels(Path("out").read_bytes())[:, 40:], expected[:, 40:], atol=1)
    assert (process.returncode, b"The weights in use stay" in err) == (0, not is_sound)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "give --cube"),
        (("-oguide",), "is also an input"),
        (("-oold",), "--overwrite"),
        (("-o-", "--guide=none"), "no such file"),
        (("-o-", "--guide=-"), "only one input"),
    ],
)
def test_bad_usage_is_refused(cube, flags, cause):
    Path("old").write_text("kept")
    process = start(*flags)
    err = process.communicate()[1].decode()
    assert (process.returncode, cause in err, Path("old").read_text()) == (2, True, "kept")
