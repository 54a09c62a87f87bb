"""Turns strips of any height into tiles for the graph, and its tiles back into lines."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from rhopnn_runtime.cuda.failures import explaining_gpu_failures
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.encoding import Encoding, can_hold
from rhopnn_runtime.streaming.interface import Graph
from rhopnn_runtime.streaming.lines import Lines, as_lines
from rhopnn_runtime.streaming.runner import Runner, Tile


class Stream(Iterator[np.ndarray]):
    """Yields sharp (bands, lines, columns) arrays, in `dtype` or else the cube's type.

    A strip that is refused raises InputError and is left out. Iterating again goes on with the
    next strip. `errors` holds each band's spectral error on the lines that were last yielded.
    """

    def __init__(
        self,
        strips: Iterable[Any],
        sample: Graph,
        runner_for: Callable[[int], Runner],
        dtype: np.dtype | None = None,
    ) -> None:
        """`sample` is a graph for any width, and `runner_for` takes the real one."""
        self._strips: Iterator[Any] | None = iter(strips)
        self._graph, self._runner_for = sample, runner_for
        self._runner: Runner | None = None
        self._dtype = dtype
        self._types: list[np.dtype | None] = [None, None]
        self._cube, self._guide, self._is_masked = Lines(), Lines(), False
        self._started = self._yielded = 0  # HS lines, and guide lines
        self._passes: list[Tile] = []
        self._ready: deque[Tile] = deque()
        self.errors = np.empty(0, np.float32)

    @property
    def delay(self) -> int:
        """The most HS lines that arrive after a line before it comes out. On a GPU that is known
        once the first strip has been taken."""
        tiles = 1 + (self._runner.lag if self._runner else 0)
        return tiles * self._graph.tile[0] + self._graph.margins[0] - 1

    def __next__(self) -> np.ndarray:
        while not self._ready:
            if self._has_a_tile():
                self._work(self._start_a_tile)
            elif self._strips is None:
                if not (self._runner and self._work(self._runner.drain)):
                    raise StopIteration
            else:
                self._take(self._strips)
        sharp, self.errors = self._ready.popleft()
        return sharp

    def close(self) -> None:
        """Ends the stream, and drops the lines that have not come out."""
        self._strips, self._runner, self._cube = None, None, Lines()
        self._ready.clear()

    def _take(self, strips: Iterator[Any]) -> None:
        try:
            strip = next(strips)
        except StopIteration:
            self._strips = None
            return
        if not isinstance(strip, tuple | list) or len(strip) != 2:
            raise InputError("each strip must be a pair of (cube lines, guide lines)")
        graph, columns = self._graph, self._graph.tile[1] if self._runner else None
        cube = as_lines(strip[0], "cube", graph.cube_bands, columns, self._types[0])
        wide = round(cube.shape[2] * graph.ratios[1])
        guide = as_lines(strip[1], "guide", graph.guide_bands, wide, self._types[1])
        lines = self._cube.count + cube.shape[1], self._guide.count + guide.shape[1]
        if abs(lines[0] * graph.ratios[0] - lines[1]) >= 1:
            raise InputError(
                f"the guide's strip has {guide.shape[1]} lines, but the cube's {cube.shape[1]} "
                f"need {round(lines[0] * graph.ratios[0]) - self._guide.count}"
            )
        if self._runner is None:
            self._runner = self._runner_for(cube.shape[2])
            self._graph = self._runner.graph
            self._types = [x.dtype.newbyteorder("=") for x in (cube, guide)]
        self._is_masked |= any(map(np.ma.isMaskedArray, strip))
        self._cube.add(cube)
        self._guide.add(guide)

    def _has_a_tile(self) -> bool:
        needed = self._graph.tile[0] + self._graph.margins[0] if self._strips is not None else 1
        return self._cube.count - self._started >= needed

    def _work(self, step: Callable[[], list[Tile]]) -> bool:
        assert self._runner
        with explaining_gpu_failures(), self._runner.current():
            finished = step()
            self._keep(finished)
        return bool(finished)

    def _start_a_tile(self) -> list[Tile]:
        graph, runner, ratio = self._graph, self._runner, self._graph.ratios[0]
        assert runner
        start, stop = (
            self._started - graph.margins[0],
            self._started + graph.tile[0] + graph.margins[0],
        )
        cube, guide = (
            self._cube.take(start, stop),
            self._guide.take(int(start * ratio), int(stop * ratio)),
        )
        for number, bands in enumerate(graph.passes):
            if len(graph.passes) > 1:
                runner.load(graph.weights(number))
            self._keep(runner.run(cube[bands], guide))
        self._started += graph.tile[0]
        # The last tile mirrors up to its own height of earlier lines.
        self._cube.forget_before(start)
        self._guide.forget_before(int(start * ratio))
        return []

    def _keep(self, finished: list[Tile]) -> None:
        for sharp, errors in finished:
            self._passes.append(
                (self._stored(sharp[:, : self._guide.count - self._yielded]), errors.copy())
            )
            if len(self._passes) == len(self._graph.passes):
                parts, all_errors = zip(*self._passes, strict=True)
                join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
                self._ready.append(
                    (join(parts) if parts[1:] else parts[0], np.concatenate(all_errors))
                )
                self._yielded, self._passes = self._yielded + parts[0].shape[1], []

    def _stored(self, sharp: np.ndarray) -> np.ndarray:
        """As `apply` gives it: masked, if the cube can have gaps that its type cannot show."""
        dtype = self._types[0] if self._dtype is None else self._dtype
        nodata = self._graph.layout.nodata
        assert dtype is not None
        if dtype.kind == "f" and nodata is None and not self._is_masked:
            return sharp.astype(dtype)
        encoding = Encoding(
            dtype, nodata if nodata is not None and can_hold(dtype, nodata) else None
        )
        pixels, gaps = np.empty(sharp.shape, dtype), np.isnan(sharp)
        for band, values, missing in zip(pixels, sharp, gaps, strict=True):
            band[...] = encoding.encode(values.astype(float), ~missing)
        if nodata is None and not (self._is_masked or gaps.any()):
            return pixels
        return np.ma.MaskedArray(pixels, gaps)
