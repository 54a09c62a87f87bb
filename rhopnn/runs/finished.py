"""Tells whether an output that exists was made from the same inputs and options, and by which
release. Each release recorded a digest of those, which is computed again here in its way."""

from dataclasses import asdict, astuple, replace
from typing import Any

from rhopnn.runs.fingerprint import (
    checksums,
    creation_options,
    digest,
    released_parts,
    short_hash,
)
from rhopnn.runs.job import Job
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.version import VERSION
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.readers.tiff import is_whole
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.scene.survey import survey

THIS_RELEASE = f"rhopnn {VERSION}"
# The defaults of these are the same in every release. Those of the other settings may differ.
_LASTING_DEFAULTS = "preset", "gamma", "spatial_loss", "register", "mtf_gain", "phase", "seed"


def finished_by(job: Job) -> str | None:
    """The release that made the job's output, or None if the job is still to be done."""
    if not (job.output and job.output.is_file()):
        return None
    try:
        output = open_raster(job.output, "output")
    except InputError:
        return None
    if not all(map(is_whole, output.files)):
        return None
    made = provenance(output)
    recorded, settings = made.get("fingerprint"), made.get("settings")
    if recorded == digest(job.fingerprint):
        return THIS_RELEASE
    if not (isinstance(settings, dict) and _has_the_settings(job, settings)):
        return None
    if made.get("bounds", job.bounds) not in (job.bounds, job.bounds and list(job.bounds)):
        return None
    request, software = job.request, str(made.get("software"))
    then: dict[str, Any] = {
        "version": software.removeprefix("rhopnn "),
        "settings": [settings, request.method, request.no_tune],
    }
    if software != "rhopnn 1.0.0":
        parts = released_parts(request, job.settings, job.scene, job.survey.digest, job.bundle)
        digests = [digest(known | then) for known in (parts, job.fingerprint)]  # 1.1, and later
        same = software != THIS_RELEASE and recorded in digests
        return software if same else None
    if any(request.given(name) not in (None, ()) for name in ("mask", "pan_mask")):
        return None
    # Two releases called themselves 1.0.0. Neither knew masks, or the margin around bounds.
    scene = replace(job.scene.without_margin(), hs_mask=None, guide_mask=None)
    pixels = survey(scene, job.method.finds_components).digest
    if recorded == digest(released_parts(request, job.settings, scene, pixels, job.bundle) | then):
        return f"{software} (370bdab)"
    is_first = not request.no_tune and recorded == _first_digest(job, scene, settings)
    return f"{software} (555f06e)" if is_first else None


def _has_the_settings(job: Job, recorded: dict[str, Any]) -> bool:
    now, given = asdict(job.settings), job.request.given_settings()
    names = {*_LASTING_DEFAULTS, *given, *({"components"} & set(recorded))}
    return all(recorded.get(name) == now[name] for name in names)


def _first_digest(job: Job, scene: Scene, settings: dict[str, Any]) -> str:
    """That release hashed Python's description of its classes, which is spelled out here."""
    request, pixels = job.request, survey(scene, margin=3).digest

    def spelled(kind: str, items: tuple[Any, ...], names: str) -> str:
        values = (map(repr, astuple(item)) for item in items)
        fields = [", ".join(map("{}={}".format, names.split(), some)) for some in values]
        return f"({', '.join(f'{kind}({text})' for text in fields)}{',' * (len(items) == 1)})"

    inputs = [
        repr(pixels),
        spelled("Axis", scene.axes, "ratio offset hs_size pan_size"),
        repr(scene.indexes),
        spelled("Band", scene.bands, "wavelength fwhm scale offset name unit good"),
        *map(repr, (scene.guide.transform, scene.guide.crs, scene.hs.declared_nodata)),
    ]
    parts = {
        "version": "1.0.0",
        "inputs": short_hash(f"[{', '.join(inputs)}]"),
        "settings": [settings, request.method],
        "bundle": short_hash(repr(checksums(job.bundle or request.init))),
        "back end": [request.backend, request.device, request.precision],
        "output options": [str(request.dtype), short_hash(repr(creation_options(request)))],
    }
    return short_hash(repr(parts))
