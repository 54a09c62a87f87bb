"""Keeps the files that described one cube from passing for those of the next under its name."""

from contextlib import suppress
from pathlib import Path

from rhopnn.runs.job import Job
from rhopnn.runs.output import item_path, quality_path
from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.provenance import provenance


def retire_companions(job: Job) -> None:
    """Those that rhopnn named go. One that the user named may have another use, so it stays."""
    if not (job.output and job.output.is_file()):
        return
    names = None
    with suppress(InputError):
        names = provenance(open_raster(job.output, "output")).get("companions")
    if not isinstance(names, list):
        return
    request, own = job.request, (item_path(job.output), quality_path(job.output))
    in_use = job.item, request.quality, request.uncertainty, request.report, *job.scene.files
    spared = {path.resolve() for path in in_use if path}
    for path in (job.output.parent / Path(str(name)).name for name in names):
        if not path.is_file() or path.resolve() in spared:
            continue
        if path in own:
            path.unlink()
            warn(f"{path} described the output that was replaced, and has been removed")
        elif path.suffix.lower() in (".tif", ".tiff", ".html"):
            warn(f"{path} describes the output that was replaced; remove it, or make it anew")
