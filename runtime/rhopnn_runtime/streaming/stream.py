"""Turns a sensor's strips into tiles, and those into sharp lines."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rhopnn_runtime.cuda.failures import explaining_gpu_failures
from rhopnn_runtime.errors import InputError, RhopnnError, warn
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.image.encoding import PIXEL_TYPES, Encoding, can_hold
from rhopnn_runtime.streaming.arrivals import MAX_LEAD, Arrivals
from rhopnn_runtime.streaming.health import Health, announce, faults_of_lines, over_the_bound
from rhopnn_runtime.streaming.memory import Budget
from rhopnn_runtime.streaming.output import Finishing
from rhopnn_runtime.streaming.runner import Done, Job, Runner
from rhopnn_runtime.streaming.screening import Screening
from rhopnn_runtime.streaming.tracking import Tracked, Tracker
from rhopnn_runtime.streaming.window import Window
from rhopnn_runtime.text import ranges


@dataclass(frozen=True)
class Options:
    dtype: np.dtype | None = None  # of the output, if not the cube's
    registers: bool = True
    room: float = math.inf  # the bytes that the stream may take
    copy: bool = True
    max_lead: int = MAX_LEAD
    bad_elements: np.ndarray | None = None  # (bands, columns)
    by_line: bool = False


class _Started(NamedTuple):
    """A tile that is in the runner."""

    file: StreamFile
    first_line: int
    encoding: Encoding
    tracked: Tracked
    faults: dict[str, str]
    finishing: Finishing


class Stream(Iterator[np.ndarray]):
    """Yields sharp (bands, lines, columns) arrays. `health` and `errors`, which has each band's
    spectral error, describe the last of them.

    A strip that is refused raises InputError and is left out. Iterating again goes on with the next
    strip. If its session ends the stream early, iterating raises RhopnnError.
    """

    def __init__(
        self,
        strips: Iterable[Any],
        file: StreamFile,
        runner_for: Callable[[int, Budget], Runner],
        options: Options,
        lock: AbstractContextManager[Any],
        runner: Runner | None = None,
    ) -> None:
        """`runner_for` takes the lines' width. Without `runner`, `file` is for any width."""
        self._strips: Iterator[Any] | None = iter(strips)
        self._file, self._runner_for, self._options, self._lock = file, runner_for, options, lock
        bands = file.sensor.cube_bands, file.design.guide_bands
        self._arrivals = Arrivals(bands, file.design.tiling.ratios, options.max_lead)
        self._arrivals.columns = file.sensor.columns if runner else None
        self._runner, self._windows = runner, list[Window]()
        self._started: deque[_Started] = deque()
        self._is_over, self._why_it_ended = False, ""
        self._has_named_noise = False
        self.errors = np.empty(0, np.float32)
        self.health: Health | None = None

    @property
    def delay(self) -> int:
        """The most HS lines that arrive after a line before it comes out, if all come in order. On
        a GPU that may be known only once the first strip has been taken."""
        runner = self._runner
        tiling = (runner.design if runner else self._file.design).tiling
        return (1 + (runner.lag if runner else 0)) * tiling.tile[0] + tiling.margins[0] - 1

    def __next__(self) -> np.ndarray:
        while True:
            with self._lock:
                self._check_going()
                if (lines := self._work()) is not None:
                    return lines
                if (strips := self._strips) is None:
                    self.close()
                    raise StopIteration
                for image in (self._arrivals.cube, self._arrivals.guide):
                    image.keep()
            strip = next(strips, self)  # may take long, so the session stays free meanwhile
            with self._lock:
                self._check_going()
                if strip is self:
                    self._strips = None
                else:
                    self._arrivals.add(strip)

    def close(self) -> None:
        """Ends the stream, and drops the lines that have not come out."""
        self.end("")

    def end(self, cause: str) -> None:
        with self._lock:
            if not self._is_over:
                self._is_over = True
                self._why_it_ended = cause
                self._strips = None
                self._windows = []

    def _check_going(self) -> None:
        if self._why_it_ended:
            raise RhopnnError(
                f"this stream was ended before its last line, because {self._why_it_ended}"
            )
        if self._is_over:
            raise StopIteration

    def _work(self) -> np.ndarray | None:
        """The next array, if the lines so far suffice for it."""
        arrivals = self._arrivals
        if not arrivals.guide_lines or (arrivals.cube.dtype is None and self._strips is not None):
            return None
        try:
            runner = self._runner if self._windows else self._open()
            assert runner
            with explaining_gpu_failures(), runner.current():
                while self._fill():
                    done = runner.run(self._job(runner))
                    for window in self._windows:
                        window.advance()
                    if done:
                        break
                else:
                    done = runner.drain() if self._strips is None and self._started else []
        except BaseException as error:
            self.end(f"of {type(error).__name__}: {error}")  # a tile is half done
            raise
        return self._finished(*done) if done else None

    def _open(self) -> Runner:
        options, arrivals, file = self._options, self._arrivals, self._file
        self._dtype = options.dtype or arrivals.cube.dtype or np.dtype(np.float32)
        if file.gives_mixes:
            self._dtype = np.dtype(np.float32)
        assert arrivals.columns
        shape, bad = (file.sensor.cube_bands, arrivals.columns), options.bad_elements
        if bad is not None and bad.shape != shape:
            raise InputError(f"bad_elements is {bad.shape}, and not the cube's {shape}")
        self._made_as = self._dtype if self._dtype.str[1:] in PIXEL_TYPES else np.dtype(np.float32)
        budget = Budget(options.room, self._made_as.itemsize, 1 + options.copy)
        self._runner = runner = self._runner_for(arrivals.columns, budget)
        with explaining_gpu_failures(), runner.current():
            runner.drain()  # what an earlier stream has left
            images = zip(runner.windows(), (arrivals.cube, arrivals.guide), strict=True)
        lines = runner.design.tiling.tile[0]
        self._windows = [Window(x, lines, image.per_hs_line, runner.workers) for x, image in images]
        self._file = runner.file
        self._tracker = Tracker(runner.file, runner.workers, options.registers)
        self._screen = Screening(runner.file.watching, bad)
        return runner

    def _counts(self) -> tuple[int, int]:
        """The lines of the cube and of the guide, or very many until that is known."""
        if self._strips is not None:
            return 1 << 60, 1 << 60
        arrivals, lines = self._arrivals, self._arrivals.guide_lines
        under_the_guide = math.ceil((lines - 1 + 1e-9) / arrivals.guide.per_hs_line)
        return max(arrivals.cube.end, under_the_guide), lines

    def _fill(self) -> bool:
        """Moves lines into the windows, and says whether they hold a tile."""
        assert self._runner
        arrivals, sensor, is_full = self._arrivals, self._runner.file.sensor, True
        images, nodatas = (arrivals.cube, arrivals.guide), (sensor.nodata, sensor.guide_nodata)
        for image, window, count, nodata in zip(
            images, self._windows, self._counts(), nodatas, strict=True
        ):
            stop = min(window.stop, count)
            lost = (
                count
                if self._strips is None
                else math.floor(arrivals.lost_before * image.per_hs_line)
            )
            for piece in image.take(stop, lost):
                window.put(*piece, nodata)
            is_full &= image.taken == stop and window.top + window.tile.start < count
        return is_full

    def _job(self, runner: Runner) -> Job:
        (cube, guide) = self._windows
        counts = self._counts()
        options = self._options
        file = runner.file
        if file is not self._file:
            self._file, self._screen = file, Screening(file.watching, options.bad_elements)
            self._tracker.use(file)
        is_whole = self._arrivals.cube.dtype is not None and self._arrivals.cube.dtype.kind != "f"
        self._screen(cube, cube.fresh(counts[0]), guide, guide.fresh(counts[1]), is_whole)
        for window, count in zip(self._windows, counts, strict=True):
            window.mirror(count)
        rows = cube.rows(counts[0])
        tracked = self._tracker(cube, guide, rows)
        nodata = file.sensor.nodata
        if nodata is not None and (file.gives_mixes or not can_hold(self._made_as, nodata)):
            nodata = None
        encoding = Encoding(self._made_as, nodata)
        faults = faults_of_lines(file, tracked, cube, guide, rows.stop - cube.tile.start)
        first_line, finishing = guide.top + guide.tile.start, Finishing(runner, cube, guide)
        self._started.append(_Started(file, first_line, encoding, tracked, faults, finishing))
        gaps = bool(cube.gaps.any()), bool(guide.gaps.any())
        return Job(
            cube.values,
            guide.values,
            gaps,
            tracked.steering,
            encoding,
            options.by_line,
            options.copy,
        )

    def _finished(self, done: Done) -> np.ndarray:
        file, first_line, encoding, tracked, faults, finishing = self._started.popleft()
        is_masked = self._arrivals.is_masked or file.sensor.nodata is not None
        pixels = finishing(done.pixels[:, : self._counts()[1] - first_line], encoding, is_masked)
        missed, noisy = over_the_bound(file, done.errors)
        faults |= missed
        measured = tracked.guide_fit, tracked.shift, tracked.exposure, tracked.detail_share
        before = self.health
        self.health = Health(first_line, pixels.shape[1], *measured, [*faults], noisy)
        self.errors, late = done.errors, file.late_mixes
        if late is not None:  # a mix is judged by the worst of its bands
            self.errors = np.fmax.reduce(np.where(late != 0, done.errors, np.nan), axis=1)
        announce(faults, first_line, before)
        if noisy and not self._has_named_noise:
            self._has_named_noise = True
            warn(
                f"band(s) {ranges(noisy)} are noisy, and are left above the spectral bound; each "
                "array's health lists such bands"
            )
        return pixels.astype(self._dtype, copy=False)
