"""What a worker runs. It gets paths and options, and returns one line of the summary."""

import atexit
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from rhopnn.cluster.inputs import Pair
from rhopnn.runs.finished import THIS_RELEASE, finished_by
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request, as_bundle
from rhopnn.runs.run import Outcome, run
from rhopnn.runs.stac import update_item, write_item
from rhopnn.runs.warm import WarmBackend
from rhopnn.runs.workspace import ResumeError, discard_workspace
from rhopnn_runtime.cuda.failures import GpuError
from rhopnn_runtime.cuda.gpu import has_broken_context
from rhopnn_runtime.errors import RhopnnError, RhopnnWarning, warn
from rhopnn_runtime.text import one_line

_ONE_AT_A_TIME = threading.Lock()  # holds even on a worker with many threads
_WARM = WarmBackend()  # as in a Session
atexit.register(_WARM.close)


def summary_line(pair: Pair, output: Path, **outcome: Any) -> dict[str, Any]:
    pans = list(map(str, pair.pans))
    pan = pans if len(pans) > 1 else next(iter(pans), None)
    line = {"input": str(pair.hs), "pan": pan, "output": str(output)}
    return (
        line
        | {
            "status": "failed",
            "seconds": None,
            "e_max": None,
            "error": None,
            "warnings": [],
            "made_by": None,
        }
        | outcome
    )


def run_scene(
    pair: Pair, output: Path, bundle: Path | None, options: dict[str, Any]
) -> tuple[dict[str, Any], bool]:
    """Also says whether this process has lost its GPU, and so must take no other scene."""
    gpu_failed = False
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RhopnnWarning)
        start = time.perf_counter()
        try:
            outcome = _sharpen(pair, output, bundle, options)
        except Exception as error:  # one bad scene must not stop the rest
            kind = "" if isinstance(error, RhopnnError) else f"{type(error).__name__}: "
            outcome = {"error": one_line(f"{kind}{error}")}
            gpu_failed = isinstance(error, GpuError)
        seconds = round(time.perf_counter() - start, 3)
    notes = [one_line(note.message) for note in caught if issubclass(note.category, RhopnnWarning)]
    line = summary_line(
        pair, output, seconds=seconds, warnings=list(dict.fromkeys(notes)), **outcome
    )
    return line, gpu_failed or has_broken_context()


def _sharpen(
    pair: Pair, output: Path, bundle: Path | None, options: dict[str, Any]
) -> dict[str, Any]:
    # A retry continues where a killed worker stopped.
    request = Request(options | {"resume": True, "progress": False})
    job = Job(request, pair.hs, pair.pans, output, as_bundle(bundle) if bundle else None)
    if (maker := finished_by(job)) == THIS_RELEASE or (maker and not request.overwrite):
        discard_workspace(output)
        if maker != THIS_RELEASE:
            warn(f"{output} was made by {maker}, and is kept; --overwrite makes it anew")
        if job.item:
            update_item(job)
        return {"status": "skipped", "made_by": maker}

    def describe(outcome: Outcome) -> None:
        if job.item:
            write_item(job, outcome.result)

    try:
        result = run(job, _WARM, describe).result
    except ResumeError:
        discard_workspace(output)
        result = run(job, _WARM, describe).result
    return {"status": "done", "e_max": result and result.e_max, "made_by": THIS_RELEASE}
