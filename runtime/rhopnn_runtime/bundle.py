"""A bundle: each band's weights, and what is needed to check and use them. See docs/bundle.md."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open
from zlib_ng.zlib_ng import crc32

from rhopnn_runtime.architecture import WEIGHT_SHAPES, Weights
from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.fusion.scaling import BUNDLE_RULES, Scaling
from rhopnn_runtime.settings import Settings, make_settings

FORMAT = "rhopnn-bundle"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class BandRecord:
    """How one band was tuned. The traces hold one entry a step, measured on that step's patches."""

    band: int  # in the input, from 1
    wavelength: float | None = None
    fwhm: float | None = None
    tuned: bool = False
    rolled_back: bool = False
    correlation: float | None = None  # c_b
    budget: int = 0  # N_b^max
    steps: int = 0  # N_b
    spatial_steps: int = 0  # N_b|S
    first_band_steps: int = 0  # extra steps before these; the traces start with them
    beta: float | None = None
    kept_step: int | None = None  # None where the weights are an average
    e: list[float] = field(default_factory=list)
    spatial_loss: list[float] = field(default_factory=list)
    on: list[bool] = field(default_factory=list)


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    settings: Settings
    scaling: Scaling
    ratio: float
    mtf_gain: float
    shift: tuple[float, float]
    source_bands: int  # how many the tuned cube had, chosen or not
    bands: Sequence[BandRecord]
    weights: Callable[[int], Weights]  # by position in `bands`
    software: str
    path: Path | None = None
    precision: str = "float32"

    def __repr__(self) -> str:
        return f"Bundle({len(self.bands)} bands, preset {self.settings.preset!r})"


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
        raise InputError(f"{path}: no such bundle file")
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
        count = len(description["bands"])
        if shapes != {name: (count, *shape) for name, shape in WEIGHT_SHAPES.items()}:
            raise ValueError("its tensors do not have the network's names and shapes")
        bundle = _from_description(description, path)
        for position in range(count):
            bundle.weights(position)
    return bundle


def _check_version(path: Path, metadata: Mapping[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise InputError(f"{path}: a safetensors file, but not a rhopnn bundle")
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has bundle format version {version}, which is newer than this rhopnn reads "
            f"({FORMAT_VERSION}); upgrade rhopnn"
        )


def _from_description(description: Mapping[str, Any], path: Path) -> Bundle:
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
    return Bundle(
        settings=make_settings(description["settings"]),
        scaling=scaling,
        ratio=float(description["ratio"]),
        mtf_gain=float(description["mtf_gain"]),
        shift=tuple(description["shift"]),
        source_bands=int(description["source_bands"]),
        bands=[BandRecord(**record) for record in description["bands"]],
        weights=weights,
        software=description["software"],
        path=path,
        precision=description["precision"],
    )
