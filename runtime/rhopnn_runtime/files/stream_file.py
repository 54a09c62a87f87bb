"""A stream file: all that a device needs to sharpen one sensor's lines. See docs/streams.md."""

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load, save

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.files.graph import Graph, Weight
from rhopnn_runtime.method.operations import Numbers
from rhopnn_runtime.method.tiling import Design, Tiling

FORMAT, FORMAT_VERSION = "rhopnn-stream", 1
_LONGEST_HEADER = 100 << 20  # safetensors' own limit
_REMEDY = "make one with `rhopnn export stream`"


@dataclass(frozen=True)
class Sensor:
    """The lines that go in, and the bands that come out."""

    columns: int
    cube_bands: int
    bands: tuple[int, ...]  # those that are sharpened, from 1; none if mixes are sharpened instead
    wavelengths: tuple[float | None, ...]
    by_band: bool  # whether each of `bands` has a pass of its own, with its own weights
    first_centre: tuple[float, ...]  # of the first HS pixel, in guide pixels
    nodata: float | None
    guide_nodata: float | None
    precision: str  # of the networks in an engine, or "auto"
    software: str


@dataclass(frozen=True, eq=False)
class StreamFile:
    design: Design  # its tile is as wide as the swath, or as one of the panels that it is cut into
    sensor: Sensor
    passes: Sequence[Numbers]  # the forward pass runs once with each
    watching: Numbers  # for screening the lines, and for following the sensor
    graphs: Mapping[str, Graph] = field(default_factory=dict)  # by precision

    @property
    def made(self) -> int:
        """How many bands or mixes all passes make."""
        return len(self.passes) * len(self.passes[0]["bands.floor"])

    @property
    def late_mixes(self) -> np.ndarray | None:
        """Bands that each have their own network can only be mixed once they are sharp."""
        return self.watching.get("output.mixes")

    @property
    def gives_mixes(self) -> bool:
        return not self.sensor.bands or self.late_mixes is not None

    def as_bytes(self) -> bytes:
        tensors = {f"pass.{n}": np.stack([one[n] for one in self.passes]) for n in self.passes[0]}
        tensors |= {f"watch.{n}": np.ascontiguousarray(x) for n, x in self.watching.items()}
        tensors |= {f"graph.{n}": np.frombuffer(x.body, np.uint8) for n, x in self.graphs.items()}
        graphs = {name: asdict(graph) | {"body": None} for name, graph in self.graphs.items()}
        described = {"design": asdict(self.design), "sensor": asdict(self.sensor), "graphs": graphs}
        description = json.dumps(described, default=str, allow_nan=False)
        metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION)}
        checked = {"description": description, "crc32": _checksum(description, tensors)}
        return save(tensors, metadata | checked)


def _checksum(description: str, tensors: Mapping[str, np.ndarray]) -> str:
    total = zlib.crc32(description.encode())
    for name, value in sorted(tensors.items()):
        total = zlib.crc32(f"{name}{value.shape}{value.dtype}".encode(), total)
        total = zlib.crc32(value.ravel().data, total)
    return str(total)


def _metadata(head: bytes) -> dict[str, str]:
    return json.loads(head[8 : 8 + int.from_bytes(head[:8], "little")]).get("__metadata__", {})


def is_stream_file(path: Path) -> bool:
    """Even a truncated one is known by the start of its header."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
        return size < _LONGEST_HEADER and f'"format":"{FORMAT}"'.encode() in file.read(size)


def read_stream_file(path: Path) -> StreamFile:
    """Reads all of it at once, so that the file may be replaced afterwards."""
    if not path.is_file():
        raise InputError(f"{path}: no such stream file; {_REMEDY}")
    with reading(path, "a stream file"):
        if not is_stream_file(path):
            raise InputError(f"{path}: is not a stream file, or its header is damaged; {_REMEDY}")
        data = path.read_bytes()
        metadata = _metadata(data)
        if (version := int(metadata["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path}: has stream format version {version}, which is newer than this runtime "
                f"reads ({FORMAT_VERSION}); upgrade rhopnn-runtime"
            )
        tensors = load(data)
        if _checksum(metadata["description"], tensors) != metadata["crc32"]:
            raise ValueError("it fails its checksum")
        return _from_description(json.loads(metadata["description"], object_hook=_tuples), tensors)


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return {name: frozen(value) for name, value in fields.items()}


def _from_description(described: dict[str, Any], tensors: Mapping[str, np.ndarray]) -> StreamFile:
    def under(prefix: str) -> dict[str, np.ndarray]:
        return {n.removeprefix(prefix): x for n, x in tensors.items() if n.startswith(prefix)}

    tiling, stacks = described["design"]["tiling"], under("pass.")
    tiling = Tiling(**tiling | {"ratios": tuple(map(Fraction, tiling["ratios"]))})
    return StreamFile(
        Design(**described["design"] | {"tiling": tiling}),
        Sensor(**described["sensor"]),
        [dict(zip(stacks, one, strict=True)) for one in zip(*stacks.values(), strict=True)],
        under("watch."),
        {
            name: Graph(
                tensors[f"graph.{name}"].tobytes(),
                graph["inputs"],
                graph["outputs"],
                {key: Weight(*weight) for key, weight in graph["weights"].items()},
            )
            for name, graph in described["graphs"].items()
        },
    )
