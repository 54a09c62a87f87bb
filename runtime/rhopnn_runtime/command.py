"""`rhopnn-stream`: sharpens raw lines from pipes or files. docs/streams.md has the exit codes."""

import argparse
import json
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rhopnn_runtime.errors import InputError, RhopnnError, warn
from rhopnn_runtime.files.atomic import check_outputs
from rhopnn_runtime.options import BACKENDS, DTYPES
from rhopnn_runtime.streaming.raw import INTERLEAVES, RawLines, RawStrips
from rhopnn_runtime.streaming.session import Session
from rhopnn_runtime.text import one_line
from rhopnn_runtime.version import VERSION

CUT_SHORT, CLOSED_PIPE = 3, 141
_STOPS = signal.SIGTERM, signal.SIGINT


def parser() -> argparse.ArgumentParser:
    about = "Sharpens a sensor's raw lines with a stream file. A PATH may be a pipe, or -."
    made = argparse.ArgumentParser("rhopnn-stream", description=about, allow_abbrev=False)
    add = made.add_argument
    add("file", metavar="FILE", help="From `rhopnn export stream`. SIGHUP reads it again.")
    add("--cube", metavar="PATH", help="The cube's lines.")
    add("--guide", metavar="PATH", help="The guide's lines.")
    add("-o", "--output", metavar="PATH", help="Gets the sharp lines, as BIL.")
    add("--health", metavar="PATH", help="Gets a line of JSON for each tile.")
    add("--cube-dtype", choices=DTYPES, default="uint16", metavar="TYPE", help="By default uint16.")
    add(
        "--guide-dtype", choices=DTYPES, default="uint16", metavar="TYPE", help="By default uint16."
    )
    add("--dtype", choices=DTYPES, metavar="TYPE", help="The output's. By default the cube's.")
    add("--interleave", choices=INTERLEAVES, default="bil", help="Of both inputs. By default bil.")
    add("--bad-elements", metavar="NPY", help="(bands, columns), not 0 where an element is bad.")
    add("--register", choices=("auto", "off"), help="off keeps the bundle's geometry.")
    add("--backend", choices=[name for name in BACKENDS if name != "torch"])
    add("--device", metavar="auto|cpu|cuda|cuda:N")
    add("--precision", choices=("auto", "float32", "float16"), help="Of the networks on a GPU.")
    add("--max-memory", metavar="SIZE", help="For the host and GPU together, as in 1G.")
    add(
        "--prepare",
        action="store_true",
        help="Only check the file, and build and cache its engine.",
    )
    add("--overwrite", action="store_true", help="Replace existing outputs.")
    add("--version", action="version", version=f"rhopnn-stream, version {VERSION}")
    return made


def main() -> None:
    given = parser().parse_args()
    warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
    try:
        code = _run(given)
    except BrokenPipeError:
        _say("The output's reader has closed its pipe.")
        code = CLOSED_PIPE
    except (RhopnnError, OSError, MemoryError) as error:
        _say(f"Error: {error or 'out of memory'}")
        code = 2 if isinstance(error, InputError) else 1
    sys.exit(code)


def _say(message: str) -> None:
    print(one_line(message), file=sys.stderr, flush=True)


def _run(given: argparse.Namespace) -> int:
    inputs, outputs = [given.cube, given.guide], [given.output, given.health]
    if not (given.prepare or (all(inputs) and given.output)):
        raise InputError("give --cube, --guide and -o, or else --prepare")
    if inputs.count("-") > 1 or outputs.count("-") > 1:
        raise InputError("only one input and one output can be -; give the other a path")
    # A pipe or a device is written to as it is.
    files = [Path(path) for path in outputs if path not in (None, "-")]
    files = [path for path in files if path.is_file() or path.is_dir() or not path.exists()]
    check_outputs(
        files, map(Path, filter(None, (given.file, given.bad_elements, *inputs))), given.overwrite
    )
    signals = list[int]()
    for number in (*_STOPS, *([signal.SIGHUP] if hasattr(signal, "SIGHUP") else [])):
        signal.signal(number, lambda number, _: _note(signals, number))
    names = "backend", "device", "precision", "dtype", "register", "max_memory"
    with Session(given.file, **{name: getattr(given, name) for name in names}) as session:
        if given.prepare:
            _say(f"{given.file} is ready on {session.runner.name} on {session.runner.device}.")
            return 0
        return _stream(session, given, signals)


def _note(signals: list[int], number: int) -> None:
    signals.append(number)
    if number in _STOPS:  # a second one ends the process at once
        signal.signal(number, signal.SIG_DFL)


def _stream(session: Session, given: argparse.Namespace, signals: list[int]) -> int:
    file = session.runner.file
    (down, across), columns = file.design.tiling.ratios, file.sensor.columns
    shapes = (
        (file.sensor.cube_bands, down.denominator, columns),
        (file.design.guide_bands, down.numerator, int(columns * across)),
    )
    cube = RawLines(given.cube, shapes[0], np.dtype(given.cube_dtype), given.interleave)
    guide = RawLines(given.guide, shapes[1], np.dtype(given.guide_dtype), given.interleave)
    strips = RawStrips(cube, guide, lambda: any(number in _STOPS for number in signals))

    def reloading() -> Iterator[object]:
        for strip in strips:
            for upload in [number for number in signals if number not in _STOPS]:
                signals.remove(upload)
                _reload(session, given.file)
            yield strip

    stream = session.stream(reloading(), copy=False, bad_elements=given.bad_elements, by_line=True)
    with ExitStack() as files:
        output, health = (
            path and files.enter_context(_opened(path)) for path in (given.output, given.health)
        )
        for lines in stream:
            _write(output, np.ascontiguousarray(np.asarray(lines).swapaxes(0, 1)).data.cast("B"))
            if health and stream.health:
                errors = [None if np.isnan(x) else round(float(x), 4) for x in stream.errors]
                _write(
                    health, f"{json.dumps(asdict(stream.health) | {'errors': errors})}\n".encode()
                )
    if stops := [number for number in signals if number in _STOPS]:
        _say(
            f"Stopped by {signal.Signals(stops[0]).name}, after all whole lines that had been read."
        )
        return 128 + stops[0]
    if strips.cut_short:
        _say(f"Error: {strips.cut_short}; all whole lines before that were written")
    return CUT_SHORT if strips.cut_short else 0


def _reload(session: Session, path: str) -> None:
    try:
        session.load(path)
    except InputError as error:
        warn(f"{error}. The weights in use stay.")
    else:
        _say(f"Loaded the weights of {path}.")


def _opened(path: str) -> BinaryIO:
    return (
        os.fdopen(os.dup(sys.stdout.fileno()), "wb", 0) if path == "-" else Path(path).open("wb", 0)
    )


def _write(file: BinaryIO, data: bytes | memoryview) -> None:
    left = memoryview(data)
    while left:  # a signal may cut a write short
        left = left[file.write(left) :]
