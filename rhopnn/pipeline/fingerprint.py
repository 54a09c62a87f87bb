"""Identifies all that decides a run's pixels, so that `--resume` and `batch` can tell whether
earlier work still counts. It is made of plain values, never of the names of classes."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from rhopnn.pipeline.request import Request
from rhopnn.version import VERSION
from rhopnn_runtime.network.bundle import Bundle
from rhopnn_runtime.network.bundle_file import checksum
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.settings import FIRST_FAST, Settings, make_settings

Fingerprint = dict[str, Any]

_FIRST_RELEASE_SETTINGS = (
    "preset", "gamma", "gamma_low", "spatial_loss", "register", "mtf_gain", "phase", "seed",
    "learning_rate", "beta", "beta_halvings", "epsilon", "coherence", "anchor", "spatial_steps",
    "base_steps", "eta", "average", "patch_size", "batch_size", "border", "first_band_steps",
    "first_band_epochs", "first_band_patch_size", "first_band_beta",
)  # fmt: skip


def fingerprint(
    request: Request, settings: Settings, scene: Scene, pixels: str, bundle: Bundle | None
) -> Fingerprint:
    """`pixels` is a digest of the inputs' pixels. A refusal to resume names the part at odds."""
    pan = scene.pan
    described = [
        [[axis.ratio, axis.offset, axis.hs_size, axis.pan_size] for axis in scene.axes],
        scene.indexes,
        [[b.wavelength, b.fwhm, b.scale, b.offset, b.name, b.unit, b.good] for b in scene.bands],
        pan.transform and list(pan.transform)[:6],
        pan.crs and (pan.crs.to_authority(100) or pan.crs.to_proj4()),
        scene.hs.declared_nodata,
        scene.placement and scene.warped_sampling.centres[:, ::8, ::8].round(2).tolist(),
        [[point.row, point.col, point.x, point.y] for point in pan.gcps],
        pan.rpcs and pan.rpcs.to_gdal(),
    ]
    return {
        "version": VERSION,
        "inputs": digest([pixels, *described]),
        "settings": [asdict(settings), request.method, request.no_tune],
        "bundle": digest(_checksums(bundle or request.init)),
        "back end": [request.backend, request.device, request.precision],
        "output options": [str(request.dtype), digest(_creation_options(request))],
    }


def digest(value: object) -> str:
    return _hash(json.dumps(value, sort_keys=True, default=str))


def first_release_digest(
    request: Request, settings: Settings, scene: Scene, pixels: str, bundle: Bundle | None
) -> str:
    """The digest that release 1.0.0 recorded in its outputs. It hashed Python's description of
    its classes, which is spelled out here so that its finished batches stay finished."""
    given = request.given_settings()
    if request.no_tune or not set(given) <= set(_FIRST_RELEASE_SETTINGS):
        return ""
    if not (bundle or request.init or settings.follows_paper):
        settings = make_settings(FIRST_FAST | given)

    def spelled(kind: str, items: tuple[Any, ...], names: str) -> str:
        fields = [", ".join(f"{n}={getattr(item, n)!r}" for n in names.split()) for item in items]
        return f"({', '.join(f'{kind}({text})' for text in fields)}{',' * (len(items) == 1)})"

    inputs = [
        repr(pixels),
        spelled("Axis", scene.axes, "ratio offset hs_size pan_size"),
        repr(scene.indexes),
        spelled("Band", scene.bands, "wavelength fwhm scale offset name unit good"),
        *map(repr, (scene.pan.transform, scene.pan.crs, scene.hs.declared_nodata)),
    ]
    parts = {
        "version": "1.0.0",
        "inputs": _hash(f"[{', '.join(inputs)}]"),
        "settings": [{n: getattr(settings, n) for n in _FIRST_RELEASE_SETTINGS}, request.method],
        "bundle": _hash(repr(_checksums(bundle or request.init))),
        "back end": [request.backend, request.device, request.precision],
        "output options": [str(request.dtype), _hash(repr(_creation_options(request)))],
    }
    return _hash(repr(parts))


def _checksums(bundle: Bundle | None) -> list[int] | None:
    return (
        None
        if bundle is None
        else [checksum(bundle.image_weights(i)) for i in range(len(bundle.tuned_images))]
    )


def _creation_options(request: Request) -> list[tuple[str, Any]]:
    return sorted(request.creation_options.items())


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
