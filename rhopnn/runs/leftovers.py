"""What a run must remove outside its workspace. The list lies inside it, so that after a kill the
next run can finish the job."""

import json
import re
from contextlib import suppress
from pathlib import Path

from rhopnn_scenes.io.compact.formula import GEOLOCATION, REMAINDERS, SUMS

_LIST = "leftovers.jsonl"
_SCRATCH = re.compile(r"\..+\.[0-9a-f]{12}\.tmp")
_PART = re.compile(rf"({SUMS}|{REMAINDERS}|{GEOLOCATION}|(sharp|mask)-\w{{8}}\.tif)(\.aux\.xml)?")


def note_leftover(workspace: Path, path: Path) -> None:
    """`path` is a scratch file, or the folder of a compact output's parts."""
    with (workspace / _LIST).open("a") as journal:
        journal.write(f"\n{json.dumps(str(path.absolute()))}\n")


def remove_leftovers(workspace: Path) -> None:
    journal = workspace / _LIST
    for line in journal.read_text().splitlines() if journal.is_file() else ():
        with suppress(OSError, ValueError, TypeError):  # a kill may have cut the line short
            if _SCRATCH.fullmatch((path := Path(json.loads(line))).name):
                path.unlink()
            elif ".parts-" in path.name:
                _remove_parts(path)
    journal.unlink(missing_ok=True)


def _remove_parts(folder: Path) -> None:
    """Spares them if another .vrt uses them, such as a renamed one. Also spares any file that
    someone else has put there, and then the folder too."""
    if any(_refers_to(file, folder) for file in folder.parent.iterdir() if file.is_file()):
        return
    for file in folder.iterdir():
        if _PART.fullmatch(file.name):
            file.unlink()
    folder.rmdir()


def _refers_to(path: Path, folder: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        if b"<VRTDataset" in (start := file.read(256)):
            return f"{folder.name}/".encode() in start + file.read()
    return False
