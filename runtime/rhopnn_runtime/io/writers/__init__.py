"""Chooses the output format by its extension."""

from pathlib import Path

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.io.writers.base import Writer
from rhopnn_runtime.io.writers.envi import EnviWriter
from rhopnn_runtime.io.writers.geotiff import GeoTiffWriter
from rhopnn_runtime.io.writers.matlab import MatWriter


def writer_type(path: Path) -> type[Writer]:
    for kind in (GeoTiffWriter, EnviWriter, MatWriter):
        if path.suffix.lower() in kind.suffixes:
            return kind
    raise InputError(
        f"{path}: unknown output format; end the name in .tif, .hdr or .img (ENVI), or .mat"
    )
