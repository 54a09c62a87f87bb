"""A path holds a whole file or none: check it early, write beside it, then rename."""

import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol

from rhopnn_runtime.errors import InputError


class Listener(Protocol):
    def will_stage(self, scratch: Path) -> None: ...

    def will_publish(self, finished: Path, path: Path) -> None: ...


_LISTENER = ContextVar[Listener | None]("listener", default=None)


def _same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))


def check_outputs(outputs: Sequence[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuses, before any work, every path that could not or must not be written."""
    inputs = list(inputs)
    for position, path in enumerate(outputs):
        if len(os.fsencode(path.name)) > 200:
            raise InputError(f"{path}: the name is longer than 200 bytes; shorten it")
        if any(_same_file(path, source) for source in inputs):
            raise InputError(f"{path}: is also an input; choose another output path")
        if any(_same_file(path, other) for other in outputs[:position]):
            raise InputError(f"{path}: is named for two different outputs; give each its own name")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; make it first")
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise InputError(f"{path}: the folder {path.parent} is not writable; choose another")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device; name a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; use --overwrite to replace it")


def sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def announcing(listener: Listener) -> Iterator[None]:
    """Within the block, `listener` hears of each scratch file and each renaming beforehand."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def publish(finished: Path, path: Path) -> None:
    """Renames a finished file into place, once its bytes are safe from a power cut."""
    sync(finished)
    if listener := _LISTENER.get():
        listener.will_publish(finished, path)
    finished.replace(path)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block ends well."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.tmp")
    if listener := _LISTENER.get():
        listener.will_stage(scratch)
    try:
        yield scratch
        publish(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with staged(path) as scratch:
        scratch.write_bytes(data)
