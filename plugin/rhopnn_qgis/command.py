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
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

_SCRIPTS = "Scripts" if sys.platform == "win32" else "bin"
HOW_TO_INSTALL = (
    "Install rhopnn apart from QGIS. In a terminal, in a clone of its repository, run "
    f'`python -m venv env` and then `{Path("env", _SCRIPTS, "pip")} install ".[train,report]"`. '
    "Then choose the program rhopnn in that folder, under Settings > Options > Processing > "
    "Providers > rhopnn."
)
# A desktop's PATH often lacks the folders that pip, pipx, conda and Homebrew install into.
_USUAL_FOLDERS = (
    "~/.local/bin",
    "~/rhopnn-env/*",
    "~/*conda*/envs/rhopnn/*",
    "~/*forge*/envs/rhopnn/*",
    "~/AppData/Roaming/Python/Python*/Scripts",
    "~/AppData/Local/Programs/Python/Python*/Scripts",
    "~/Library/Python/*/bin",
    "/Library/Frameworks/Python.framework/Versions/*/bin",
    "/opt/homebrew/bin",
    "/usr/local/bin",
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
    """`chosen` is the program, or the environment that holds it."""
    if chosen:
        path = Path(chosen.strip('" ')).expanduser()  # Windows copies a path with quotes around it
        if found := shutil.which(str(path)) or _among([path, path / "bin", path / "Scripts"]):
            return found
        raise CommandError(f"{chosen} is not a program that can be run. {HOW_TO_INSTALL}")
    usual = (
        folder
        for pattern in _USUAL_FOLDERS
        for folder in (Path.home() if pattern[0] == "~" else Path("/")).glob(pattern.lstrip("~/"))
    )
    if found := shutil.which("rhopnn") or _among(usual):
        return found
    raise CommandError(f"The rhopnn command was not found. {HOW_TO_INSTALL}")


def _among(folders: Iterable[Path]) -> str | None:
    programs = (folder / name for folder in folders for name in ("rhopnn.exe", "rhopnn"))
    return next((str(x) for x in programs if os.access(x, os.X_OK) and x.is_file()), None)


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
        if sys.platform == "win32":  # rhopnn.exe only starts the Python that does the work
            ending = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
            with suppress(OSError):
                subprocess.run(
                    ending, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW
                )
        process.terminate()
        try:
            process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
