"""`info`: what one of rhopnn's inputs or outputs holds."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rhopnn.runs.choices import PathLike
from rhopnn_runtime.errors import InputError, reading, without_secrets
from rhopnn_runtime.files.stream_file import FORMAT_VERSION, is_stream_file, read_stream_file
from rhopnn_scenes.bundles.bundle import Bundle, read_bundle
from rhopnn_scenes.bundles.bundle_file import is_bundle
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.compact.formula import VERSION_TAG
from rhopnn_scenes.io.inputs import open_any
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.io.writers import is_compact


def info(file: PathLike) -> dict[str, Any]:
    """Describes a scene, a bundle, a stream file, an exported graph or an output.

    Args:
        file: The path of the file.

    Returns:
        A dict whose "kind" is "bundle", "stream", "graph", "scene" (a cube with its PAN), "output"
        (a cube that rhopnn made) or "image". docs/commands.md lists the other keys.

    Raises:
        InputError: The file is missing or cannot be read.

    Example:
        print(rhopnn.info("hs.tif")["count"])
    """
    path = Path(file)
    if not is_remote(str(file)) and (is_stream_file(path) or path.suffix == ".stream"):
        return {"kind": "stream", "path": str(file), **_stream(path)}
    if not is_remote(str(file)) and path.suffix.lower() == ".onnx":
        return {"kind": "graph", "path": str(file), **_graph(path)}
    if not is_remote(str(file)) and (is_bundle(path) or path.suffix == ".safetensors"):
        return {"kind": "bundle", "path": str(file), **_bundle(read_bundle(path))}
    product = open_any(file)
    named: dict[str, Any] = {"path": without_secrets(str(file)), "product": product.name}
    named |= {"assets": list(product.assets)} if product.assets else {}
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


def _bands(numbers: Sequence[int], wavelengths: Sequence[float | None]) -> list[dict[str, Any]]:
    return [{"band": n, "wavelength": nm} for n, nm in zip(numbers, wavelengths, strict=True)]


def _stream(path: Path) -> dict[str, Any]:
    from rhopnn_runtime.streaming.soundness import check_sound

    check_sound(file := read_stream_file(path), path)
    design, sensor, late = file.design, file.sensor, file.late_mixes
    return asdict(sensor) | {
        "format_version": FORMAT_VERSION,
        "preset": "paper" if design.is_paper else "fast",
        "ratio": [*map(float, design.tiling.ratios)],
        "lines": design.tiling.tile[0],
        "engine_columns": design.tiling.tile[1],
        "guide_bands": design.guide_bands,
        "networks": design.networks,
        "count": file.made if late is None else len(late),
        "gives": "mixes" if file.gives_mixes else "bands",
        "bands": _bands(sensor.bands, sensor.wavelengths),
    }


def _graph(path: Path) -> dict[str, Any]:
    import onnx  # slow to import

    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    with reading(path, "an ONNX graph"):
        model = onnx.load_from_string(path.read_bytes())
        if model.producer_name != "rhopnn":
            raise InputError(f"{path}: is no graph of rhopnn's; make one with `rhopnn export`")
        onnx.checker.check_model(model)
        about = {item.key: json.loads(item.value) for item in model.metadata_props}
    shapes = {
        side: {
            x.name: [n.dim_param or n.dim_value for n in x.type.tensor_type.shape.dim]
            for x in values
        }
        for side, values in (("inputs", model.graph.input), ("outputs", model.graph.output))
    }
    bands = _bands(about.pop("output_bands", ()), about.pop("wavelengths", ()))
    return {
        "holds": "the pipeline" if about else "the network alone",
        **shapes,
        **about,
        "bands": bands,
    }
