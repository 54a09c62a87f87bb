"""Chooses the output format by its extension."""

from pathlib import Path

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.io.writers.base import Writer
from rhopnn_scenes.io.writers.envi import EnviWriter
from rhopnn_scenes.io.writers.geotiff import CogWriter, GeoTiffWriter
from rhopnn_scenes.io.writers.matlab import MatWriter


def is_compact(path: Path) -> bool:
    return path.suffix.lower() == ".vrt"


def writer_type(path: Path, cog: bool = False) -> type[Writer]:
    """For any output that holds its own pixels."""
    for kind in (GeoTiffWriter, EnviWriter, MatWriter):
        if path.suffix.lower() in kind.suffixes:
            return CogWriter if cog else kind
    raise InputError(
        f"{path}: unknown output format; end the name in .tif, .vrt, .hdr or .img (ENVI), or .mat"
    )
