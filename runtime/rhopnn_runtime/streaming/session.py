"""`Session`: a stream file on a back end that is ready for the first strip."""

from __future__ import annotations

import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rhopnn_runtime.cuda.failures import explaining_gpu_failures
from rhopnn_runtime.engines.choosing import Candidate, first_working, gpu_index, matching
from rhopnn_runtime.errors import InputError, MissingError, reading
from rhopnn_runtime.files.stream_file import StreamFile, read_stream_file
from rhopnn_runtime.options import (
    BACKENDS,
    PRECISIONS,
    choice,
    device_name,
    pixel_type,
    size_in_bytes,
    whole_number,
)
from rhopnn_runtime.streaming.arrivals import MAX_LEAD
from rhopnn_runtime.streaming.cpu import NativeRunner, OnnxCpuRunner
from rhopnn_runtime.streaming.gpu import GpuRunner
from rhopnn_runtime.streaming.lifetime import Closable
from rhopnn_runtime.streaming.memory import Budget
from rhopnn_runtime.streaming.runner import Runner
from rhopnn_runtime.streaming.soundness import check_sound
from rhopnn_runtime.streaming.stream import Options, Stream
from rhopnn_runtime.system import resident_memory

Source = StreamFile | str | os.PathLike[str]


class Session(Closable):
    """Sharpens a sensor's lines as `rhopnn export stream` has laid down.

    Use it in a `with` block, or call `close`. It has one stream at a time.

    Args:
        file: The path of a stream file.
        backend: "auto" (default), "fft" (the native kernels), "tensorrt" or "onnxruntime".
        device: "auto" (default), "cpu", "cuda" or "cuda:N".
        precision: Of the networks on a GPU: "float16" or "float32". Default: the file's.
        dtype: The output's type. Default: the cube's, or float32 for mixes.
        register: "auto" (default) follows the cube's shift, and "off" keeps the bundle's geometry.
        max_memory: The most that the process and the GPU may take together, as in "1G". Default:
            no limit.

    Raises:
        InputError: The file is damaged, unsound or too new, or an option cannot be used.

    Example:
        with rhopnn_runtime.Session("sensor.stream") as session:
            for lines in session.stream(strips):
                send(lines)
    """

    def __init__(
        self,
        file: Source,
        *,
        backend: str | None = None,
        device: str | None = None,
        precision: str | None = None,
        dtype: Any = None,
        register: str | None = None,
        max_memory: str | int | None = None,
    ) -> None:
        self._options = session_options(dtype, register, max_memory)
        wanted = (
            choice("backend", backend, BACKENDS),
            device_name(device),
            choice("precision", precision, PRECISIONS),
        )
        self.runner, self._lock = _open_runner(_opened(file), *wanted), threading.RLock()
        self._latest: Callable[[], Stream | None] = lambda: None
        self._closing = weakref.finalize(self, self.runner.close)

    def stream(
        self,
        strips: Iterable[Any],
        *,
        copy: bool = True,
        max_lead: int | None = None,
        bad_elements: Any = None,
        by_line: bool = False,
    ) -> Stream:
        """Sharpens lines as they arrive. This ends the stream before it.

        Args:
            strips: Pairs of the cube's lines and the guide's over the same ground, each as (bands,
                lines, columns), of any height and with any strides. A third item makes it a
                numbered strip: the pair of the two first lines' numbers, from 0.
            copy: If False, each array is good only until the next one. Default: True.
            max_lead: By how many HS lines one image may run ahead, and a line may be late. Default:
                256.
            bad_elements: An array of (bands, columns), or the path of a .npy file, that is not 0
                for each detector element whose values are to be replaced. Default: none.
            by_line: Whether the arrays lie in memory line by line (BIL). Default: False.

        Returns:
            An iterator of sharp (bands, lines, columns) arrays, with its `health`, `errors` and
            `delay`.
        """
        options = stream_options(self._options, copy, max_lead, bad_elements, by_line)
        with self._lock:
            self._check_open()
            stream = Stream(
                strips, self.runner.file, self.runner_for, options, self._lock, self.runner
            )
            self._end_the_stream("its session began another")
            self._latest = weakref.ref(stream)
        return stream

    def runner_for(self, columns: int, budget: Budget) -> Runner:
        self.runner.keep_to(budget)
        return self.runner

    def load(self, file: Source) -> None:
        """Takes new weights into the same engine. A running stream has them from its next tile on.

        Raises:
            InputError: The file cannot be used, or has another shape. The weights in use stay.
        """
        opened = _opened(file)
        with self._lock:
            self._check_open()
            held, name = self.runner.file, "the stream file" if file is opened else file
            theirs, ours = shape_of(opened, self.runner), shape_of(held, self.runner)
            if differing := [part for part in ours if ours[part] != theirs[part]]:
                raise InputError(
                    f"{name}: differs from the file in use in its {differing[0]}, so it needs "
                    "another engine; export it with the same options, or open a new session"
                )
            with explaining_gpu_failures(), self.runner.current():
                self.runner.load(opened)

    def close(self) -> None:
        """Frees the back end, and ends the stream."""
        with self._lock:
            self._end_the_stream("its session was closed")
            self._closing()

    def _end_the_stream(self, cause: str) -> None:
        if stream := self._latest():
            stream.end(cause)


def session_options(dtype: Any, register: str | None, max_memory: str | int | None) -> Options:
    dtype = pixel_type(dtype)
    room = math.inf if max_memory is None else size_in_bytes(max_memory) - (resident_memory() or 0)
    return Options(dtype, choice("register", register, ("auto", "off")) == "auto", room)


def stream_options(
    options: Options, copy: bool, max_lead: int | None, bad: Any, by_line: bool = False
) -> Options:
    if bad is not None:
        with reading(bad if isinstance(bad, str | os.PathLike) else "bad_elements", "an array"):
            bad = (
                np.asarray(np.load(bad) if isinstance(bad, str | os.PathLike) else bad, float) != 0
            )
    max_lead = whole_number("max_lead", max_lead, 1) or MAX_LEAD
    return replace(options, copy=bool(copy), max_lead=max_lead, bad_elements=bad, by_line=by_line)


def shape_of(file: StreamFile, runner: Runner | None = None) -> dict[str, object]:
    """All that must stay the same within one session."""
    design, sensor, late = file.design, file.sensor, file.late_mixes
    graph = runner and runner.name != "fft" and file.graphs.get(runner.precision)
    return {
        "columns or lines": (sensor.columns, design.tiling.tile),
        "bands or mixes": (
            sensor.cube_bands,
            sensor.bands,
            file.made,
            late is not None and len(late),
        ),
        "number of networks": design.networks,
        "method, guide or geometry": (design, sensor.by_band),
        "graph": graph,
    }


def _opened(source: Source) -> StreamFile:
    file = source if isinstance(source, StreamFile) else read_stream_file(Path(source))
    check_sound(file, "the stream file" if file is source else source)
    return file


def candidates_for(name: str, device: str, precision: str) -> list[Candidate]:
    if found := [one for one in matching(name, device, precision) if one.name != "torch"]:
        return found
    raise InputError("a stream runs on the back end fft, tensorrt or onnxruntime; choose one")


def _open_runner(file: StreamFile, name: str, device: str, precision: str) -> Runner:
    """The CPU computes in float32, whichever precision the file has for a GPU."""
    on_a_gpu = file.sensor.precision if precision == "auto" else precision

    def make(candidate: Candidate) -> Runner:
        chosen = "float32" if candidate.device == "cpu" else candidate.precision(on_a_gpu)
        if candidate.name == "fft":
            return NativeRunner(file)
        if chosen not in file.graphs:
            raise MissingError(f"the stream file has no graph in {chosen}")
        if candidate.device == "cpu":
            return OnnxCpuRunner(file)
        return GpuRunner(file, candidate.name, gpu_index(device), chosen)

    return first_working(candidates_for(name, device, precision), make, name, device, precision)
