"""`info`: what a scene, a bundle or an output holds, from its header."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from rhopnn.runs.choices import PathLike
from rhopnn_runtime.errors import without_secrets
from rhopnn_scenes.bundles.bundle import Bundle, read_bundle
from rhopnn_scenes.bundles.bundle_file import is_bundle
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.compact.formula import VERSION_TAG
from rhopnn_scenes.io.inputs import open_any
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.io.writers import is_compact


def info(file: PathLike) -> dict[str, Any]:
    """Describes a scene, a bundle or an output from its header.

    Args:
        file: The path of the file.

    Returns:
        A dict whose "kind" is "bundle", "scene" (a cube with its PAN), "output" (a cube that
        rhopnn made) or "image". docs/commands.md lists the other keys.

    Raises:
        InputError: The file is missing or cannot be read.

    Example:
        print(rhopnn.info("hs.tif")["count"])
    """
    path = Path(file)
    if not is_remote(str(file)) and (is_bundle(path) or path.suffix == ".safetensors"):
        return {"kind": "bundle", "path": str(file), **_bundle(read_bundle(path))}
    product = open_any(file)
    named = {"path": without_secrets(str(file)), "product": product.name}
    if product.guide:
        return {
            "kind": "scene",
            **named,
            **_raster(product.hs),
            "located_by": _located_by(product.swath or product.hs),
            "pan": {key: value for key, value in _raster(product.guide).items() if key != "bands"},
            "ratio": round(product.guide.shape[0] / product.hs.shape[0], 3),
            "has_truth": product.truth is not None,
        }
    made = provenance(product.hs)
    if made and (version := product.hs.tags.get(VERSION_TAG, "")).isdecimal() and is_compact(path):
        made["compact_version"] = int(version)
    return {"kind": "output" if made else "image", **named, **made, **_raster(product.hs)}


def _raster(raster: Raster) -> dict[str, Any]:
    return {
        "count": raster.count,
        "height": raster.shape[0],
        "width": raster.shape[1],
        "dtype": raster.dtype.name,
        "nodata": raster.declared_nodata,
        "crs": raster.crs.to_string() if raster.crs else None,
        "transform": list(raster.transform)[:6] if raster.transform else None,
        "located_by": _located_by(raster),
        "masks": [Path(mask.name).name for mask in raster.masks],
        "bad_bands": [number for number, band in enumerate(raster.bands, 1) if not band.good],
        "bands": [{"band": number, **asdict(band)} for number, band in enumerate(raster.bands, 1)],
    }


def _located_by(raster: Raster) -> str | None:
    ways = {
        "map grid": raster.transform,
        "longitudes and latitudes": raster.geolocation,
        "control points": raster.gcps,
        "RPCs": raster.rpcs,
    }
    return next((name for name, stated in ways.items() if stated), None)


def _bundle(bundle: Bundle) -> dict[str, Any]:
    return {
        "format_version": bundle.format_version,
        "software": bundle.software,
        "precision": bundle.precision,
        "count": len(bundle.bands),
        "ratio": bundle.ratio,
        "shift": bundle.shift,
        "mtf_gain": bundle.mtf_gain,
        "steps": sum(record.first_band_steps + record.steps for record in bundle.tuned_images),
        "scaling": asdict(bundle.scaling),
        "settings": asdict(bundle.settings),
        "bands": [asdict(record) for record in bundle.bands],
        "components": [asdict(record) for record in bundle.components],
    }
