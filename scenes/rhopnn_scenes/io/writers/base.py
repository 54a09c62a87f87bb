"""What a writer is: a cube on disk that is filled band by band, and can be read back."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.image.raster import Raster


class Writer(ABC):
    """`layout` describes the output; its pixels are not read. Making a writer checks the format's
    limits and touches no file."""

    suffixes: ClassVar[tuple[str, ...]]
    takes_options: ClassVar[bool] = False

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        self.path, self.layout, self.options = path, layout, options
        self.lost: list[str] = []  # the georeferencing that this format cannot hold
        if options and not self.takes_options:
            raise InputError(
                f"{path}: --co applies to GeoTIFF outputs only; drop it, or write a .tif"
            )

    @classmethod
    def files(cls, path: Path) -> list[Path]:
        """All that is written for this output path, the pixels first."""
        return [path]

    @property
    def band_bytes(self) -> int:
        return self.layout.shape[0] * self.layout.shape[1] * self.layout.dtype.itemsize

    def disk_bytes(self) -> int:
        return self.layout.count * self.band_bytes

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def write(self, position: int, pixels: np.ndarray) -> None: ...

    @abstractmethod
    def read(self, position: int) -> np.ndarray: ...

    def read_some(self, positions: Sequence[int]) -> Iterable[np.ndarray]:
        return map(self.read, positions)

    def flush(self) -> None:  # noqa: B027 (most writers hold nothing back)
        """Brings the file to a state that another process could open and continue."""

    def keep_only(self, count: int) -> None:  # noqa: B027 (in a raw file, each band has its place)
        """Forgets whatever a broken run has left of the bands after the first `count`."""

    def rearrange(self) -> bool:
        """Gives the flushed file its final layout. Returns whether that took a rewrite."""
        return False


class RawWriter(Writer):
    """Bands that follow each other in one file, little-endian, from `start` on."""

    order: ClassVar[str] = "C"

    @property
    def start(self) -> int:
        return 0

    def write(self, position: int, pixels: np.ndarray) -> None:
        with self.files(self.path)[0].open("r+b") as file:
            file.seek(self.start + position * self.band_bytes)
            stored = pixels.T if self.order == "F" else pixels
            file.write(np.ascontiguousarray(stored, pixels.dtype.newbyteorder("<")).data)

    def read(self, position: int) -> np.ndarray:
        (height, width), dtype = self.layout.shape, self.layout.dtype.newbyteorder("<")
        offset = self.start + position * self.band_bytes
        values = np.fromfile(self.files(self.path)[0], dtype, height * width, offset=offset)
        return (
            values.reshape(width, height).T if self.order == "F" else values.reshape(height, width)
        )
