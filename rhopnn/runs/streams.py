"""A session's streams, which share one runner for as long as the sensor and the tile stay."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rhopnn.runs.graphs import open_runner, positions_of
from rhopnn.runs.request import Request
from rhopnn_export.pipeline.channels import fitted_of
from rhopnn_export.pipeline.graph import Pipeline, stream_pipeline
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.streaming.runner import Runner
from rhopnn_runtime.streaming.stream import Stream
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.io.spectral import number


class Streams:
    def __init__(self, request: Request) -> None:
        self._request = request
        self.runner: Runner | None = None
        self._latest: Callable[[], Stream | None] = lambda: None

    def open(
        self,
        bundle: Bundle,
        strips: Iterable[Any],
        lines: int | None,
        bands: str | Sequence[int] | None,
        keeping: object = None,
    ) -> Stream:
        """The stream keeps the object `keeping` alive."""
        if not (lines is None or (isinstance(lines, int) and lines > 0)):
            raise InputError(f"lines must be a whole number above 0, not {lines!r}")
        if (nodata := self._request.given("src_nodata")) is not None:
            bundle = _with_nodata(bundle, nodata)
        pipeline = partial(stream_pipeline, bundle, positions_of(bundle, bands), lines)
        precision = self._request.precision
        if precision == "auto" and bundle.settings.preset == "paper":
            precision = "float32"  # as in `apply`

        def runner_for(columns: int, _: object = keeping) -> Runner:
            return self._runner(partial(pipeline, columns), precision)

        stream = Stream(strips, pipeline(None, "float32"), runner_for, self._request.dtype)
        self._end_the_latest()
        self._latest = weakref.ref(stream)
        return stream

    def _runner(self, pipeline: Callable[[str], Pipeline], precision: str) -> Runner:
        if runner := self.runner:
            graph, held = pipeline(runner.graph.precision), runner.graph
            assert isinstance(held, Pipeline)
            if precision in ("auto", graph.precision) and graph.blank_graph() == held.blank_graph():
                with runner.current():
                    runner.drain()
                    runner.graph = graph
                    runner.load(graph.weights())
                return runner
            self.runner = None
            runner.close()
        self.runner = open_runner(pipeline, self._request.backend, self._request.device, precision)
        return self.runner

    def _end_the_latest(self) -> None:
        if stream := self._latest():
            stream.close()

    def close(self) -> None:
        self._end_the_latest()
        runner, self.runner = self.runner, None
        if runner:
            runner.close()


def _with_nodata(bundle: Bundle, given: object) -> Bundle:
    value = math.nan if str(given).lower() == "none" else number("src_nodata", "the option", given)
    fitted, nodata = fitted_of(bundle), value if math.isfinite(value) else None
    layout = replace(fitted.layout, nodata=nodata, guide_nodata=nodata)
    return replace(bundle, fitted=replace(fitted, layout=layout))
