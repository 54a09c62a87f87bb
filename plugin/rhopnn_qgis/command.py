"""Finds and runs the rhopnn command. Nothing here imports QGIS."""

from __future__ import annotations

import json
import os
import queue
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

HOW_TO_INSTALL = (
    "Install rhopnn apart from QGIS. In a terminal, in a clone of its repository, run "
    '`python3 -m venv env` and then `env/bin/pip install ".[train,report]"`. Then choose the file '
    "env/bin/rhopnn under Settings > Options > Processing > Providers > rhopnn."
)
# QGIS points these at its own Python, GDAL and PROJ, which rhopnn's must not pick up.
_OF_QGIS = (
    "PYTHON",
    "GDAL_",
    "PROJ_",
    "GEOTIFF_",
    "CPL_",
    "OGR_",
    "QT_",
    "QGIS_",
    "OSGEO4W_",
    "HDF5_",
)
_SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
_POLL_SECONDS, _GRACE_SECONDS = 0.1, 10


class CommandError(Exception):
    """The command is missing, or has failed."""


def find_command(chosen: str | None) -> str:
    if chosen:
        if found := shutil.which(str(Path(chosen).expanduser())):
            return found
        raise CommandError(f"{chosen} is not a program that can be run. {HOW_TO_INSTALL}")
    # A desktop's PATH often lacks the folder that pipx and `pip install --user` install into.
    folders = os.pathsep.join([os.environ.get("PATH", ""), str(Path.home() / ".local" / "bin")])
    if found := shutil.which("rhopnn", path=folders):
        return found
    raise CommandError(f"The rhopnn command was not found. {HOW_TO_INSTALL}")


def clean_environment(variables: Mapping[str, str], qgis_prefix: str) -> dict[str, str]:
    """Without QGIS's settings, and without its own folders in the search paths."""
    kept = {name: text for name, text in variables.items() if not name.upper().startswith(_OF_QGIS)}
    root = Path(variables.get("OSGEO4W_ROOT") or qgis_prefix or "/")
    if root not in map(Path, ("/", "/usr", "/usr/local")):  # those hold the whole system's too
        for name in set(_SEARCH_PATHS) & set(kept):
            folders = kept[name].split(os.pathsep)
            kept[name] = os.pathsep.join(x for x in folders if not Path(x).is_relative_to(root))
    return kept


def run(
    command: Sequence[str],
    variables: Mapping[str, str],
    output: Path,
    on_event: Callable[[dict[str, Any]], None],
    is_cancelled: Callable[[], bool],
) -> dict[str, Any] | None:
    """`command` must ask for --json and --progress-json. Returns the result, or None if the run was
    cancelled. Nothing of an unfinished `output` is left, since QGIS never resumes one."""
    unfinished, errors = output.with_name(f"{output.name}.rhopnn-partial"), []
    is_ours, lines = not unfinished.exists(), queue.Queue[Any]()
    with tempfile.TemporaryFile() as printed:
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=printed,
                stderr=subprocess.PIPE,
                env=dict(variables),
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise CommandError(f"{command[0]} cannot be run ({error}). {HOW_TO_INSTALL}") from error
        threading.Thread(target=_pass_on, args=(process.stderr, lines), daemon=True).start()
        try:
            while not is_cancelled():
                with suppress(queue.Empty):
                    if (line := lines.get(timeout=_POLL_SECONDS)) is None:
                        process.wait()
                        break
                    event = _as_event(line)
                    # Past this stage, the run holds the folder, whoever made it.
                    is_ours = is_ours or event.get("stage") not in (None, "Reading")
                    if event["event"] in ("error", "text"):
                        errors.append(event["message"])
                    on_event(event)
        finally:
            _stop(process)
            if is_ours:
                _remove_unless_held(unfinished)
        if is_cancelled():
            return None
        printed.seek(0)
        with suppress(ValueError):
            if process.returncode == 0:
                return dict(json.load(printed))
    raise CommandError(errors[-1] if errors else f"rhopnn ended with the code {process.returncode}")


def _remove_unless_held(folder: Path) -> None:
    """A live run of rhopnn holds the file `lock` in its folder."""
    with suppress(OSError), ExitStack() as held:
        if sys.platform == "win32":
            (folder / "lock").unlink(missing_ok=True)  # refused while a run has it open
        else:
            import fcntl

            file = held.enter_context((folder / "lock").open("a"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        shutil.rmtree(folder, ignore_errors=True)


def without_secrets(argument: str) -> str:
    """A URL's user part and query may hold a password or a token."""
    if not re.search(r"://|/vsi", argument):
        return argument
    return re.sub(r"(://)[^/]*@", r"\1", argument.partition("?")[0])


def _pass_on(stream: IO[bytes], lines: queue.Queue[Any]) -> None:
    with stream:
        for line in stream:
            lines.put(line.decode(errors="replace").rstrip())
    lines.put(None)


def _as_event(line: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(event := json.loads(line), dict) and "event" in event:
            return event
    return {"event": "text", "message": line}


def _stop(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        process.terminate()
        try:
            process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
