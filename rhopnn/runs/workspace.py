"""The folder beside an output where a run keeps what it has so far, for --resume."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from rhopnn.runs.leftovers import note_leftover, remove_leftovers
from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.files.atomic import announcing, write_atomically

_LOCK, _FINGERPRINT, _PUBLISHED = "lock", "fingerprint.json", "published.jsonl"
PROGRESS = "progress"  # the folder whose presence makes a workspace worth keeping


class ResumeError(InputError):
    """The unfinished run had other inputs or settings."""


def workspace_of(target: Path) -> Path:
    return target.with_name(f"{target.name}.rhopnn-partial")


@contextmanager
def workspace(target: Path, fingerprint: Mapping[str, Any], resume: bool) -> Iterator[Path]:
    """Locks the folder, and removes it at the end unless a broken run has left progress in it."""
    folder = workspace_of(target)
    folder.mkdir(exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{target}: another run is writing it; wait, or choose another name"
        ) from None
    finished = False
    try:
        remove_leftovers(folder)
        _begin(folder, target, json.loads(json.dumps(fingerprint)), resume)
        with announcing(_Journal(folder)):
            yield folder
        finished = True
    finally:
        remove_leftovers(folder)
        is_spent = finished or not (folder / PROGRESS).exists()
        if is_spent:
            with suppress(OSError):  # in one step, so that a stop leaves none of it to resume
                (folder / PROGRESS).rename(folder / "spent")
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        if is_spent and os.name == "nt":  # Windows keeps a file that is open, as the lock was
            with suppress(OSError):
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()


def _stamp(path: Path, file: Path) -> str:
    """Renaming `file` to `path` changes nothing of this."""
    state = file.stat()
    return json.dumps([str(path.resolve()), state.st_size, state.st_mtime_ns])


class _Journal(NamedTuple):
    """Records the files that a run makes outside its workspace."""

    folder: Path

    def _is_outside(self, path: Path) -> bool:
        return not path.resolve().is_relative_to(self.folder.resolve())

    def will_stage(self, scratch: Path) -> None:
        if self._is_outside(scratch):
            note_leftover(self.folder, scratch)

    def will_publish(self, finished: Path, path: Path) -> None:
        if self._is_outside(path):
            (self.folder / PROGRESS).mkdir(exist_ok=True)
            with (self.folder / PROGRESS / _PUBLISHED).open("a") as journal:
                journal.write(f"\n{_stamp(path, finished)}\n")


def has_published(target: Path, path: Path) -> bool | None:
    """Whether the unfinished run for `target` wrote this very file. None if it has written none."""
    journal = workspace_of(target) / PROGRESS / _PUBLISHED
    return _stamp(path, path) in journal.read_text().splitlines() if journal.is_file() else None


def discard_workspace(target: Path) -> None:
    """Removes what a broken run has left, unless a live one holds it."""
    if workspace_of(target).exists():
        with workspace(target, {}, resume=True):
            pass


def _begin(folder: Path, target: Path, fingerprint: dict[str, Any], resume: bool) -> None:
    if (folder / PROGRESS).exists():
        if resume:
            try:
                before = json.loads((folder / _FINGERPRINT).read_bytes())
            except (OSError, ValueError):
                before = {}
            if changed := [part for part in fingerprint if before.get(part) != fingerprint[part]]:
                raise ResumeError(
                    f"{target}: cannot resume, because these changed since the run began: "
                    f"{', '.join(changed)}; restore them, or drop --resume to start over"
                )
            return
        warn(f"{target}: starting over; --resume would have continued the unfinished run")
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != _LOCK:
            path.unlink()
    write_atomically(folder / _FINGERPRINT, json.dumps(fingerprint).encode())
