"""Identifies all that decides a run's pixels, so that `--resume` and `batch` can tell whether
earlier work still counts. It is made of plain values, never of the names of classes."""

import hashlib
import json
import zlib
from dataclasses import asdict
from typing import Any

from rhopnn.runs.request import Request
from rhopnn_runtime.version import VERSION
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.bundle_file import checksum
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import Settings

Fingerprint = dict[str, Any]


def fingerprint(
    request: Request, settings: Settings, scene: Scene, pixels: str, bundle: Bundle | None
) -> Fingerprint:
    """`pixels` is a digest of the inputs' pixels. A refusal to resume names the part at odds."""
    source, engine = bundle or request.init, request.engine
    networks = {} if request.networks is None else {"networks": request.networks}
    return released_parts(request, settings, scene, pixels, bundle) | {
        **networks,
        **({"strict bound": True} if request.is_strict else {}),
        **({"alignment": "cube"} if request.align_to == "cube" else {}),
        "area": scene.wanted and [[span.start, span.stop] for span in scene.wanted],
        "kind of inputs": [
            *(str(raster.dtype) for raster in (scene.hs, scene.guide)),
            scene.hs.resampling,
            scene.hs.reflectance_factor,
            scene.guide.in_colour,
        ],
        "use of the bundle": source
        and [bool(bundle), source.format_version, digest(asdict(source.scaling))],
        "tiles and engine": [
            request.tile_size,
            engine and engine.is_file() and zlib.crc32(engine.read_bytes()),
        ],
    }


def released_parts(
    request: Request, settings: Settings, scene: Scene, pixels: str, bundle: Bundle | None
) -> Fingerprint:
    """All that the releases before 1.2 recorded. Their outputs are known by it, so it must stay."""
    pan = scene.guide
    described = [
        [[axis.ratio, axis.offset, axis.hs_size, axis.guide_size] for axis in scene.axes],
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
        "bundle": digest(checksums(bundle or request.init)),
        "back end": [request.backend, request.device, request.precision],
        "output options": [str(request.dtype), digest(creation_options(request))],
    }


def digest(value: object) -> str:
    return short_hash(json.dumps(value, sort_keys=True, default=str))


def checksums(bundle: Bundle | None) -> list[int] | None:
    return (
        None
        if bundle is None
        else [checksum(bundle.image_weights(i)) for i in range(len(bundle.tuned_images))]
    )


def creation_options(request: Request) -> list[tuple[str, Any]]:
    layout = [("LAYOUT", "COG")] if request.format == "cog" else []
    return sorted(request.creation_options.items()) + layout


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
