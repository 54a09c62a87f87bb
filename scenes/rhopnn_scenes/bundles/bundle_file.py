"""The safetensors file that holds a bundle: its tensors, its description and their checksums.

docs/bundle.md describes the format.
"""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import safe_open
from safetensors.numpy import save
from zlib_ng.zlib_ng import crc32

from rhopnn_runtime.errors import InputError, RhopnnError, reading
from rhopnn_runtime.files.atomic import write_atomically
from rhopnn_runtime.method.network import WEIGHT_SHAPES, Weights

FORMAT, FORMAT_VERSION = "rhopnn-bundle", 3
_FITTED = "fitted."  # starts the names of the tensors that are not the network's


def checksum(weights: Weights) -> int:
    total = 0
    for name in WEIGHT_SHAPES:
        total = crc32(np.ascontiguousarray(weights[name]).data, total)
    return total


def _fitted_checksum(tensors: Mapping[str, np.ndarray]) -> int:
    total = 0
    for name, value in sorted(tensors.items()):
        total = crc32(f"{name}{value.shape}{value.dtype}".encode() + value.tobytes(), total)
    return total


def is_bundle(path: Path) -> bool:
    """Whether a file starts like safetensors: a length, then a JSON object."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(10)[4:] == b'\0\0\0\0{"'


class Stored(NamedTuple):
    description: dict[str, Any]
    version: int
    weights: Callable[[int], Weights]  # by position; they are read when they are asked for
    fitted: dict[str, np.ndarray]


def read_file(path: Path) -> Stored:
    """Opens and verifies a bundle's file."""
    if not path.is_file():
        raise InputError(f"{path}: no such bundle file; check the path")
    if not is_bundle(path):
        raise InputError(f"{path}: not a rhopnn bundle; make one with `rhopnn tune`")
    with reading(path, "a bundle"):
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            _check_version(path, metadata)
            shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
            fitted = {
                name.removeprefix(_FITTED): file.get_tensor(name)
                for name in shapes
                if name.startswith(_FITTED)
            }
            shapes = {name: shape for name, shape in shapes.items() if not name.startswith(_FITTED)}
        if crc32(metadata["description"].encode()) != int(metadata["description_crc32"]):
            raise ValueError("its description does not match its checksum")
        description = json.loads(metadata["description"])
        count = len(description.get("components") or description["bands"])
        if shapes != {name: (count, *shape) for name, shape in WEIGHT_SHAPES.items()}:
            raise ValueError("its tensors do not have the network's names and shapes")
        if _fitted_checksum(fitted) != description.get("fitted_checksum", 0):
            raise ValueError("its fitted numbers fail their checksum")
        weights = partial(_read_weights, path, path.absolute(), description["checksums"])
        for position in range(count):
            weights(position)
    return Stored(description, int(metadata["format_version"]), weights, fitted)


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


def _read_weights(name: Path, path: Path, checksums: list[int], position: int) -> Weights:
    # Opened anew each time, so that the mapped pages of past bands do not pile up.
    with reading(name, "a bundle"), safe_open(path, "np") as file:
        stored = {key: file.get_slice(key)[position : position + 1][0] for key in WEIGHT_SHAPES}
        if checksum(stored) != checksums[position]:
            raise ValueError(f"the weights at position {position + 1} fail their checksum")
    return {key: value.astype(np.float32) for key, value in stored.items()}


def write_file(
    path: Path,
    described: Mapping[str, Any],
    weights: Callable[[int], Weights],
    fitted: Mapping[str, np.ndarray],
) -> None:
    count, precision = len(described["components"] or described["bands"]), described["precision"]
    tensors = {name: np.empty((count, *shape), precision) for name, shape in WEIGHT_SHAPES.items()}
    checksums = []
    for position in range(count):
        with np.errstate(over="ignore"):
            for name, value in weights(position).items():
                tensors[name][position] = value
        checksums.append(checksum({name: stack[position] for name, stack in tensors.items()}))
    if not all(np.isfinite(stack).all() for stack in tensors.values()):
        raise RhopnnError(f"{path}: the weights do not fit in {precision}")
    description = json.dumps(
        {
            **described,
            "checksums": checksums,
            "fitted_checksum": _fitted_checksum(fitted),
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
    tensors |= {_FITTED + name: np.ascontiguousarray(value) for name, value in fitted.items()}
    write_atomically(path, save(tensors, metadata))
