"""Reads a sensor's raw lines from two pipes or files, and pairs them up."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.streaming.arrivals import MAX_LEAD

INTERLEAVES = "bil", "bip"
_PATIENCE = 0.1  # seconds between two looks at whether to stop


class RawLines:
    """A thread reads ahead, so that a sensor which writes both pipes in turn is never kept waiting
    on the other one. `shape` is the (bands, lines, columns) of one strip."""

    def __init__(
        self, path: str, shape: tuple[int, int, int], dtype: np.dtype, interleave: str
    ) -> None:
        if path != "-" and (not Path(path).exists() or Path(path).is_dir()):
            raise InputError(f"{path}: no such file or pipe; check the path")
        self.path, self._shape, self._dtype, self._interleave = path, shape, dtype, interleave
        self.left_over = 0  # bytes at the end that made no whole strip
        self._strips: queue.Queue[np.ndarray | OSError | None] = queue.Queue(MAX_LEAD // 4)
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        bands, lines, columns = self._shape
        is_bil = self._interleave == "bil"
        source = sys.stdin.fileno() if self.path == "-" else self.path
        try:
            with open(source, "rb", buffering=0, closefd=self.path != "-") as file:
                while True:
                    strip = np.empty(
                        (lines, bands, columns) if is_bil else (lines, columns, bands), self._dtype
                    )
                    memory, filled = strip.reshape(-1).view(np.uint8).data, 0
                    while filled < strip.nbytes and (count := file.readinto(memory[filled:])):
                        filled += count
                    if filled < strip.nbytes:
                        self.left_over = filled
                        return self._strips.put(None)
                    self._strips.put(strip.swapaxes(0, 1) if is_bil else np.moveaxis(strip, 2, 0))
        except OSError as error:
            self._strips.put(error)

    def take(self, must_stop: Callable[[], bool]) -> np.ndarray | None:
        """The next strip, or None at the end. Once it must stop, it no longer waits for one."""
        while True:
            try:
                strip = self._strips.get(timeout=_PATIENCE)
            except queue.Empty:
                if must_stop():
                    return None
                continue
            if isinstance(strip, OSError):
                raise InputError(f"{self.path}: cannot be read ({strip.strerror})") from strip
            return strip


class RawStrips:
    """Afterwards, `cut_short` says what was left over, if anything."""

    def __init__(self, cube: RawLines, guide: RawLines, must_stop: Callable[[], bool]) -> None:
        self._images, self._must_stop, self.cut_short = (cube, guide), must_stop, ""

    def __iter__(self) -> Iterator[list[np.ndarray | None]]:
        after_the_stop = 0  # only what has been read already is still taken
        while after_the_stop <= MAX_LEAD // 4:
            strip = [image.take(self._must_stop) for image in self._images]
            if ended := [image for image, x in zip(self._images, strip, strict=True) if x is None]:
                if broken := [image for image in ended if image.left_over]:
                    self.cut_short = (
                        f"{broken[0].path}: ends {broken[0].left_over} bytes into a line"
                    )
                elif len(ended) == 1:
                    self.cut_short = f"{ended[0].path}: ends before the other input does"
                return
            yield strip
            after_the_stop += self._must_stop()
