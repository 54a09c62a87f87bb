"""Reads and writes the bundle format, which docs/bundle.md describes."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open
from safetensors.numpy import save
from zlib_ng.zlib_ng import crc32

from rhopnn_runtime.errors import InputError, RhopnnError, reading
from rhopnn_runtime.io.atomic import write_atomically
from rhopnn_runtime.network.architecture import WEIGHT_SHAPES, Weights
from rhopnn_runtime.network.bundle import FORMAT_VERSION, BandRecord, Bundle, weight_sources
from rhopnn_runtime.network.scaling import BUNDLE_RULES, Scaling
from rhopnn_runtime.settings import FIRST_FAST, make_settings

FORMAT = "rhopnn-bundle"


def checksum(weights: Weights) -> int:
    total = 0
    for name in WEIGHT_SHAPES:
        total = crc32(np.ascontiguousarray(weights[name]).data, total)
    return total


def is_bundle(path: Path) -> bool:
    """Whether a file starts like safetensors: a length, then a JSON object."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(10)[4:] == b'\0\0\0\0{"'


def read_bundle(path: Path) -> Bundle:
    """Opens and verifies a bundle. Weights are read when they are asked for."""
    if not path.is_file():
        raise InputError(f"{path}: no such bundle file; check the path")
    if not is_bundle(path):
        raise InputError(f"{path}: not a rhopnn bundle; make one with `rhopnn tune`")
    with reading(path, "a bundle"):
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            _check_version(path, metadata)
            shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
        if crc32(metadata["description"].encode()) != int(metadata["description_crc32"]):
            raise ValueError("its description does not match its checksum")
        description = json.loads(metadata["description"])
        count = len(description.get("components") or description["bands"])
        if shapes != {name: (count, *shape) for name, shape in WEIGHT_SHAPES.items()}:
            raise ValueError("its tensors do not have the network's names and shapes")
        bundle = _from_description(description, path, int(metadata["format_version"]))
        for position in range(count):
            bundle.image_weights(position)
    return bundle


def _check_version(path: Path, metadata: Mapping[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise InputError(
            f"{path}: a safetensors file, but not a rhopnn bundle; make one with `rhopnn tune`"
        )
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has bundle format version {version}, which is newer than this rhopnn reads "
            f"({FORMAT_VERSION}); upgrade rhopnn"
        )


def _from_description(description: Mapping[str, Any], path: Path, version: int) -> Bundle:
    def weights(position: int) -> Weights:
        # Opened anew each time, so that the mapped pages of past bands do not pile up.
        with reading(path, "a bundle"), safe_open(path, "np") as file:
            stored = {
                name: file.get_slice(name)[position : position + 1][0] for name in WEIGHT_SHAPES
            }
            if checksum(stored) != description["checksums"][position]:
                raise ValueError(f"the weights at position {position + 1} fail their checksum")
        return {name: value.astype(np.float32) for name, value in stored.items()}

    scaling = Scaling(**description["scaling"])
    if scaling.rule not in BUNDLE_RULES:
        raise ValueError(f"unknown scaling rule {scaling.rule!r}")
    bands, components = (
        [BandRecord(**record) for record in description.get(key, ())]
        for key in ("bands", "components")
    )
    # Version 1 lacks the later settings, and was tuned as if they had these values.
    settings = (FIRST_FAST if version == 1 else {}) | description["settings"]
    return Bundle(
        settings=make_settings(settings),
        scaling=scaling,
        ratio=float(description["ratio"]),
        mtf_gain=float(description["mtf_gain"]),
        shift=tuple(description["shift"]),
        source_bands=int(description["source_bands"]),
        bands=bands,
        **weight_sources(weights, bands, components),
        software=description["software"],
        path=path,
        precision=description["precision"],
        format_version=version,
    )


def write_bundle(bundle: Bundle, path: Path, precision: str = "float32") -> None:
    count = len(bundle.tuned_images)
    tensors = {name: np.empty((count, *shape), precision) for name, shape in WEIGHT_SHAPES.items()}
    checksums = []
    for position in range(count):
        with np.errstate(over="ignore"):
            for name, value in bundle.image_weights(position).items():
                tensors[name][position] = value
        checksums.append(checksum({name: stack[position] for name, stack in tensors.items()}))
    if not all(np.isfinite(stack).all() for stack in tensors.values()):
        raise RhopnnError(f"{path}: the weights do not fit in {precision}")
    description = json.dumps(
        {
            "software": bundle.software,
            "precision": precision,
            "settings": asdict(bundle.settings),
            "scaling": asdict(bundle.scaling),
            "ratio": bundle.ratio,
            "mtf_gain": bundle.mtf_gain,
            "shift": bundle.shift,
            "source_bands": bundle.source_bands,
            "bands": [asdict(record) for record in bundle.bands],
            "components": [asdict(record) for record in bundle.components],
            "checksums": checksums,
        },
        separators=(",", ":"),
        allow_nan=False,
    )
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "description": description,
        "description_crc32": str(crc32(description.encode())),
    }
    write_atomically(path, save(tensors, metadata))
