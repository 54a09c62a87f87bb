"""Notices an input that is replaced while it is being read."""

from collections.abc import Iterable
from pathlib import Path

from rhopnn_runtime.errors import RhopnnError


class Watch:
    """Large files are read again and again, so `check` must come before any result is kept."""

    def __init__(self, files: Iterable[Path]) -> None:
        self._states = {file: _state_of(file) for file in files}

    def check(self) -> None:
        for file, state in self._states.items():
            if _state_of(file) != state:
                raise RhopnnError(f"{file}: was changed during the run; start it again")


def _state_of(file: Path) -> tuple[int, ...]:
    try:
        state = file.stat()
    except OSError:
        return ()
    return state.st_ino, state.st_size, state.st_mtime_ns
