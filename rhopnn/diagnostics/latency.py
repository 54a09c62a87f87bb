"""The latencies that a deployment meets, each measured from end to end on a made-up scene."""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import cache, partial
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rhopnn.api.session import Session
from rhopnn.diagnostics.power import meter_for
from rhopnn.diagnostics.projection import PRISMA_BANDS, RATIO, made_up_pair
from rhopnn.diagnostics.timing import ENOUGH, metered, samples, split, summary
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request
from rhopnn.runs.run import run
from rhopnn.runs.streams import Streams
from rhopnn_runtime.errors import InputError, RhopnnWarning, UnavailableError, require
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.method.inputs import Steering
from rhopnn_runtime.streaming import runner as runtime
from rhopnn_runtime.system import available_memory
from rhopnn_runtime.text import one_line
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.fusion.components.images import find_components

SENSOR_LINES_PER_SECOND = 230  # PRISMA's
_CHIP, _SWATH, _STRIP = (200, 64), 1000, 4  # bands and side; HS columns; HS lines
# The keywords of each stream, with a number of mixes. A GPU has no need of the taller tiles.
STREAMS: dict[str, dict[str, int]] = {
    "stream": {"lines": 16},
    "stream_with_two_networks": {"lines": 64, "networks": 2},
    "stream_with_no_network": {"lines": 64, "networks": 0},
    "stream_of_three_mixes": {"lines": 64, "networks": 0, "mixes": 3},
}
# Under this many seconds a case, a run only shows that all works, on a tiny scene.
_TRIAL_SECONDS, _TINY = 0.1, (4, 6)
_PATIENCE = 10  # these cases are slow, so each gets this many times the seconds
_HURRIED = 5  # seconds; given fewer, a stream does not go on until it has a p99
_COLD_START = """
import json, sys, warnings, rhopnn
warnings.simplefilter("ignore")
with rhopnn.Session(**json.loads(sys.argv[1])) as session:
    session.apply(*sys.argv[2:])
"""


def latencies(options: dict[str, Any], seconds: float) -> Iterator[tuple[str, Any]]:
    """Yields each case's name with its figures, or with the reason why it cannot run here.
    `options` name a back end."""
    is_trial, options = seconds < _TRIAL_SECONDS, options | {"progress": False}
    bands, side = _TINY if is_trial else _CHIP
    chip, meter = made_up_pair(side, bands), meter_for(options["device"])
    cases = {
        "chip": partial(_chip, chip),  # first, so that the others find the engine built
        "cold_start": partial(_cold_start, chip),
        "tuning_step": partial(_tuning_step, chip),
        **{name: partial(_stream, is_trial, given) for name, given in STREAMS.items()},
    }
    for name, case in cases.items():
        try:
            with warnings.catch_warnings(), metered(meter) as power:
                warnings.simplefilter("ignore", RhopnnWarning)
                figures = case(options, seconds * _PATIENCE)
        except UnavailableError as error:
            yield name, str(error)
        else:
            yield name, figures | power


def _chip(pair: tuple[np.ndarray, ...], options: dict[str, Any], seconds: float) -> dict[str, Any]:
    with Session(**options) as session:
        times = samples(partial(session.apply, *pair), seconds)
    return {"shape": pair[0].shape, **summary(times)}


def _cold_start(
    pair: tuple[np.ndarray, ...], options: dict[str, Any], seconds: float
) -> dict[str, Any]:
    """From a new process to its first sharp chip."""
    folders = filter(None, [os.environ.get("PYTHONPATH"), *sys.path])
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(folders), "PYTHONSAFEPATH": "1"}

    def start() -> None:
        command = [sys.executable, "-c", _COLD_START, json.dumps(options, default=str), *paths]
        done = subprocess.run(command, env=variables, capture_output=True, stdin=subprocess.DEVNULL)
        if done.returncode:
            last_words = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
            raise UnavailableError(one_line(": ".join(["its process failed", *last_words])))

    with TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("cube.npy", "guide.npy")]
        np.save(paths[0], np.moveaxis(pair[0], 0, -1))
        np.save(paths[1], pair[1])
        return {"shape": pair[0].shape, **summary(samples(start, seconds, 1, warms_up=False))}


def _tuning_step(
    pair: tuple[np.ndarray, ...], options: dict[str, Any], seconds: float
) -> dict[str, Any]:
    require("torch", "train")
    from rhopnn_train.devices import torch_device, torch_precision
    from rhopnn_train.tuning.patches import Regions
    from rhopnn_train.tuning.tuner import Tuner

    job, device = Job(Request({}), pair[0], pair[1], sharpen=False), torch_device(options["device"])
    components, precision = find_components(job.scene), torch_precision("auto", device)
    assert components.scene
    regions = Regions(components.scene, job.method, components, bool(job.settings.reduced_scale))
    step = Tuner(regions, job.settings, device, precision).one_step()
    return {"device": str(device), "precision": precision, **summary(samples(step, seconds))}


@cache
def _sensor(bands: int) -> tuple[Bundle, np.ndarray, np.ndarray]:
    cube, guide = made_up_pair(32, bands)
    untuned = Request({"no_tune": True, "progress": False, "register": "off"})
    bundle = run(Job(untuned, cube, guide, sharpen=False)).bundle
    assert bundle
    return bundle, cube, guide


def _stream(
    is_trial: bool, given: dict[str, Any], options: dict[str, Any], seconds: float
) -> dict[str, Any]:
    """At PRISMA's width. Each sample is one tile, from its first strip to its finished pixels."""
    bands, columns = _TINY if is_trial else (PRISMA_BANDS, _SWATH)
    bundle, *pair = _sensor(bands)
    cube, guide = (
        np.take(image, range(columns * ratio), axis=-1, mode="wrap")
        for image, ratio in zip(pair, (1, RATIO), strict=True)
    )
    strips = [
        (cube[:, top : top + _STRIP], guide[..., top * RATIO : (top + _STRIP) * RATIO, :])
        for top in range(0, cube.shape[1], _STRIP)
    ]
    backend = "auto" if options["backend"] == "torch" else options["backend"]
    chosen = {"backend": backend, "device": options["device"], "max_memory": available_memory()}
    chosen["precision"] = "auto" if backend == "auto" else options["precision"]
    given = given | {"copy": False, "columns": columns}
    if "mixes" in given:
        given["mixes"] = np.eye(bands)[np.linspace(0, bands - 1, given["mixes"]).astype(int)]
    if options["device"] != "cpu":
        given["lines"] = STREAMS["stream"]["lines"]
    with closing(Streams(Request(chosen))) as streams:
        try:
            stream = streams.open(bundle, cycle(strips), given)
        except InputError as error:  # as on a machine with little memory
            raise UnavailableError(str(error)) from error
        times = samples(partial(next, stream), seconds, ENOUGH[50 if seconds < _HURRIED else 99])
        assert streams.warm.held
        runner = streams.warm.held.runner
        encoding = Encoding(np.dtype("f4" if "mixes" in given else "u2"), None)
        with runner.current():
            runner.drain()
            job = runtime.Job(*runner.windows(), (False, False), Steering(), encoding, copy=False)
            parts = split(runner.timed_parts(job), seconds / _PATIENCE)
            refits = samples(partial(runner.inject, 0), seconds / _PATIENCE)
        return {
            "backend": runner.name,
            "precision": runner.precision,
            "shape": (runner.file.made, given["lines"], columns),
            "networks": runner.design.networks,
            "lines_per_second": given["lines"] / float(np.mean(times)) * 1e3,
            "sensor_lines_per_second": SENSOR_LINES_PER_SECOND,
            "delay_lines": stream.delay,
            **summary(times),
            **parts,
            "refit": summary(refits),
        }
