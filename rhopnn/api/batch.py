"""`batch`: many scenes on dask.distributed."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rhopnn.api.keywords import takes
from rhopnn.api.options import BatchOptions
from rhopnn.cluster.inputs import find_scenes
from rhopnn.cluster.worker import run_scene, summary_line
from rhopnn.runs.choices import PathLike
from rhopnn.runs.json_values import without_nan
from rhopnn.runs.progress import track
from rhopnn.runs.request import Request, as_bundle
from rhopnn.runs.stac import check_catalogue, drop_dead_links, has_own_catalogue, write_catalogue
from rhopnn_runtime.errors import InputError, require
from rhopnn_runtime.files.atomic import write_atomically
from rhopnn_runtime.text import one_line
from rhopnn_scenes.io.inputs import listed
from rhopnn_scenes.io.places import make_folder
from rhopnn_scenes.opening.given_bands import is_a_file

if TYPE_CHECKING:
    from typing_extensions import Unpack

SUMMARY = "summary.jsonl"
_TUNING_ONLY = ("preset", "spatial_loss", "seed", "init", "method", "components", "no_tune")


@takes(BatchOptions)
def batch(
    inputs: PathLike | Sequence[PathLike],
    *,
    output: PathLike,
    bundle: PathLike | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    **options: Unpack[BatchOptions],
) -> list[dict[str, Any]]:
    """Sharpens many scenes into one folder, on a Dask cluster.

    A local cluster starts processes, so a script must call this under
    `if __name__ == "__main__":`.

    Args:
        inputs: One or more scenes, folders of scenes, glob patterns or CSV manifests.
        output: The folder that gets summary.jsonl, and `<input name>.tif` or `.vrt` for each scene.
        bundle: The path of a bundle to apply to every scene. Default: each scene is tuned.
        scheduler: The address of an existing Dask cluster. Default: a local one is started.
        workers: The size of the local cluster. Default: one for each GPU, or for eight cores.

    Returns:
        A dict for each scene, in the order of the inputs: its line of summary.jsonl. A scene that
        fails has the status "failed", and raises nothing.

    Raises:
        InputError: An option cannot be used, or no scene was found.

    Example:
        lines = rhopnn.batch("scenes", output="sharpened")
    """
    request, folder = Request(options), Path(output).resolve()
    sent = {name: value for name, value in options.items() if value is not None}
    if workers is not None and (scheduler or workers < 1):
        raise InputError("--workers must be at least 1, and cannot go with --scheduler")
    if bundle and (clash := [name for name in _TUNING_ONLY if sent.get(name, False) is not False]):
        raise InputError(
            f"--{clash[0].replace('_', '-')} cannot go with --bundle, which is tuned already"
        )
    request.settings(as_bundle(bundle) if bundle else None)
    # Workers may have another working folder, or no copy of the config file.
    sent["config"] = request.given_settings()
    sent.pop("progress", None)
    for name in {"mask", "pan_mask"} & set(sent):
        masks = listed(request.given(name))
        if not all(isinstance(mask, str | os.PathLike) for mask in masks):
            raise InputError(f"batch needs `{name}` as a file, since only paths go to the workers")
        sent[name] = tuple(Path(str(mask)).resolve() for mask in masks)
    if is_a_file(table := sent.get("band_wavelengths")):
        sent["band_wavelengths"] = Path(table).resolve()
    if request.engine:
        sent["engine"] = request.engine.resolve()
    if request.init:
        if not request.init.path:
            raise InputError("batch needs `init` as a file, since only paths go to the workers")
        sent["init"] = request.init.path.resolve()
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    scenes = find_scenes(given, folder, ".vrt" if request.format == "vrt" else ".tif")
    if not scenes:
        raise InputError("no inputs were given")
    if clashes := set(scenes) & {
        path for pair in scenes.values() for path in (pair.hs, *pair.pans)
    }:
        raise InputError(f"{min(clashes)}: is both an input and an output; choose another folder")
    require("distributed", "cluster")
    if request.stac:
        require("pystac", "stac")
        check_catalogue(folder, request.overwrite)
    from rhopnn.cluster.dispatch import connect, dispatch

    weights = Path(bundle).resolve() if bundle else None
    tasks = [(pair, path, weights, sent) for path, pair in scenes.items()]
    lines = {}
    with connect(scheduler, workers, request.device, len(tasks)) as client:
        make_folder(folder)
        finished = track(dispatch(client, run_scene, tasks), "Scenes", len(tasks), request.progress)
        for (pair, path, *_), line in finished:
            if isinstance(line, BaseException):
                line = summary_line(pair, path, error=one_line(f"{type(line).__name__}: {line}"))
            lines[path] = _record(folder / SUMMARY, line)
    if request.stac:  # with the items of earlier batches in the folder
        write_catalogue(folder, sorted(folder.glob("*.stac.json")))
    elif has_own_catalogue(folder):
        drop_dead_links(folder)
    return [lines[path] for path in scenes]


def _record(summary: Path, line: dict[str, Any]) -> dict[str, Any]:
    """Keeps one line an output, so earlier batches in the folder keep theirs."""
    lines = {}
    for text in summary.read_bytes().splitlines() if summary.exists() else ():
        with suppress(ValueError, KeyError, TypeError):
            earlier = json.loads(text)
            lines[Path(earlier["output"]).name] = earlier
    name = Path(line["output"]).name
    if line["status"] == "skipped" and (earlier := lines.get(name)) and not earlier.get("error"):
        notes = [note for note in earlier.get("warnings", ()) if note not in line["warnings"]]
        line |= {key: earlier.get(key, line[key]) for key in ("seconds", "e_max")}
        line["warnings"] = notes + line["warnings"]
    lines[name] = line
    write_atomically(
        summary, "".join(f"{json.dumps(without_nan(item))}\n" for item in lines.values()).encode()
    )
    return line
