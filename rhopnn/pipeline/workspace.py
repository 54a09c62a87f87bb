"""The folder beside an output where a run keeps what it has so far, for --resume."""

import filecmp
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.io.atomic import write_atomically

_LOCK, _FINGERPRINT = "lock", "fingerprint.json"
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
        _begin(folder, target, json.loads(json.dumps(fingerprint)), resume)
        yield folder
        finished = True
    finally:
        if finished or not (folder / PROGRESS).exists():
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()


def saved_bundle(folder: Path) -> Path:
    """A run's own copy of the bundle that it saves, by which it knows that file again."""
    return folder / PROGRESS / "saved.safetensors"


def has_saved(target: Path, bundle: Path) -> bool:
    """Whether the unfinished run for `target` wrote this bundle."""
    copy = saved_bundle(workspace_of(target))
    return copy.is_file() and bundle.is_file() and filecmp.cmp(copy, bundle, shallow=False)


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
