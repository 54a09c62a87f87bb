"""A session's streams. Each is exported in memory, and handed to a warm runtime session."""

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rhopnn.runs.idle_options import warn_of_options_idle_in_a_stream
from rhopnn.runs.products import matrix_of, positions_of
from rhopnn.runs.request import Request
from rhopnn.runs.warm import Warm
from rhopnn_export.numbers import fitted_of
from rhopnn_export.stream import for_columns, stream_file, with_graphs
from rhopnn_runtime import native
from rhopnn_runtime.cuda.hardware import driver_library
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.options import whole_number
from rhopnn_runtime.streaming import session as runtime
from rhopnn_runtime.streaming.memory import Budget, within
from rhopnn_runtime.streaming.runner import Runner
from rhopnn_runtime.streaming.stream import Stream
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.io.spectral import number


class Streams:
    def __init__(self, request: Request) -> None:
        self._request, self._lock = request, threading.RLock()
        self.warm = Warm[runtime.Session]()
        self._latest: Callable[[], Stream | None] = lambda: None
        register = request.given_settings().get("register")
        self._options = runtime.session_options(request.dtype, register, request.max_memory)

    def open(
        self,
        bundle: Bundle,
        strips: Iterable[Any],
        given: Mapping[str, Any],
        keeping: object = None,
    ) -> Stream:
        """`given` has the keywords of `Session.stream`. The stream keeps `keeping` alive."""
        request, mixes = self._request, matrix_of(given.get("mixes"), given.get("bands"))
        candidates = runtime.candidates_for(request.backend, request.device, request.precision)
        bands, networks = (
            request.given(n) if given.get(n) is None else given[n] for n in ("bands", "networks")
        )
        wavelengths = request.given("wavelengths") if given.get("bands") is None else None
        bundle = _as_asked(bundle, request)
        warn_of_options_idle_in_a_stream(request, bundle, mixes is not None)
        positions = positions_of(bundle, *((bands, wavelengths) if mixes is None else (None,)))
        file = stream_file(
            bundle,
            positions,
            given.get("lines"),
            mixes,
            networks,
            request.precision,
            request.is_strict,
        )
        usable = [one for one in candidates if one.device == "cpu" or driver_library()]
        on_engine = not (usable and usable[0].name == "fft" and native.is_built())
        runner_for = partial(self._runner, file, on_engine, given.get("lines") is None, keeping)
        options = runtime.stream_options(
            self._options, given.get("copy", True), given.get("max_lead"), given.get("bad_elements")
        )
        with self._lock:
            self._end_the_latest("its session began another")
            runner = None
            if columns := whole_number("columns", given.get("columns"), 1):
                size = 4 if mixes is not None else request.dtype.itemsize if request.dtype else 2
                runner = runner_for(columns, Budget(options.room, size, 1 + options.copy))
                file, runner_for = runner.file, partial(_keeping_to, runner, keeping)
            stream = Stream(strips, file, runner_for, options, self._lock, runner)
            self._latest = weakref.ref(stream)
        return stream

    def _runner(
        self,
        file: StreamFile,
        on_engine: bool,
        may_shorten: bool,
        _: object,
        columns: int,
        budget: Budget,
    ) -> Runner:
        file, request = for_columns(file, columns), self._request
        design = within(file, budget, on_engine, may_shorten)
        file = with_graphs(file, design) if on_engine else replace(file, design=design)
        wanted, held = (runtime.shape_of(file), file.graphs, file.sensor.precision), self.warm.held
        opener = partial(
            runtime.Session,
            file,
            backend=request.backend,
            device=request.device,
            precision=request.precision,
        )
        with self.warm.using(wanted, opener) as session:
            if session is held:
                session.load(file)
        return session.runner

    def _end_the_latest(self, cause: str) -> None:
        if stream := self._latest():
            stream.end(cause)

    def close(self) -> None:
        with self._lock:
            self._end_the_latest("its session was closed")
            self.warm.close()


def _keeping_to(runner: Runner, _: object, columns: int, budget: Budget) -> Runner:
    runner.keep_to(budget)
    return runner


def _as_asked(bundle: Bundle, request: Request) -> Bundle:
    """With the session's bound and nodata. As in `apply`, a guide keeps a nodata of its own."""
    fitted = fitted_of(bundle)
    if (given := request.given("src_nodata")) is not None:
        is_none = str(given).lower() == "none"
        value = math.nan if is_none else number("src_nodata", "the option", given)
        nodata, own = value if math.isfinite(value) else None, fitted.layout.guide_nodata
        layout = replace(
            fitted.layout, nodata=nodata, guide_nodata=nodata if own is None or is_none else own
        )
        fitted = replace(fitted, layout=layout)
    return replace(bundle, fitted=fitted, settings=request.settings(bundle))
