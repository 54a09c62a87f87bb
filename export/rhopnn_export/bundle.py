"""Writes bundles. rhopnn_runtime.bundle reads them."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from safetensors.numpy import save
from zlib_ng.zlib_ng import crc32

from rhopnn_runtime.architecture import WEIGHT_SHAPES
from rhopnn_runtime.bundle import FORMAT, FORMAT_VERSION, Bundle, checksum
from rhopnn_runtime.errors import RhopnnError
from rhopnn_runtime.staging import write_atomically


def write_bundle(bundle: Bundle, path: Path, precision: str = "float32") -> None:
    count = len(bundle.bands)
    tensors = {name: np.empty((count, *shape), precision) for name, shape in WEIGHT_SHAPES.items()}
    checksums = []
    for position in range(count):
        with np.errstate(over="ignore"):
            for name, value in bundle.weights(position).items():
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
