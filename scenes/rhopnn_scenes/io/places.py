"""Checks, before any work, that an output has a place: its folder, and room on the disk."""

import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.atomic import check_outputs


def check_resumable_outputs(
    outputs: Sequence[Path], inputs: Iterable[Path], overwrite: bool, is_own: Callable[[Path], bool]
) -> None:
    """As `check_outputs`, but a file that the interrupted run wrote itself may be replaced."""
    check_outputs(outputs, inputs, overwrite=True)
    if not overwrite:
        check_outputs([path for path in outputs if path.exists() and not is_own(path)], [], False)


def check_free_space(path: Path, needed: int) -> None:
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{path}: needs {needed / 1e9:.3g} GB, but the disk has {free / 1e9:.3g} GB free; "
            "make room, or cut the job down with --bands or --bounds"
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot make this folder ({error.strerror}); choose another"
        ) from error
