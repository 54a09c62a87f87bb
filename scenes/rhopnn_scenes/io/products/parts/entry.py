"""What a product's module is asked about, and what it must answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Protocol

from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.products.parts.delivery import Delivery
from rhopnn_scenes.io.readers.hdf import is_hdf, list_variables
from rhopnn_scenes.io.readers.labelled.variables import Variable

HDF_SUFFIXES = ".he5", ".h5", ".nc"


@dataclass(frozen=True)
class Entry:
    """One file of a delivery."""

    delivery: Delivery
    name: str
    open_image: Callable[[Path], Raster]  # as an ordinary file
    named: bool = False  # the user named this very file, and not its folder or archive
    variable: str | None = None  # as in scene.nc:reflectance

    @property
    def base_name(self) -> str:
        return PurePosixPath(self.name).name

    @property
    def path(self) -> Path:
        """Asking for it unpacks the file, so look at the name first."""
        return self.delivery.file(self.name)

    @cached_property
    def contents(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        """The variables and attributes of a netCDF or HDF5 file. Any other file has none."""
        may_be = self.named or self.name.lower().endswith(HDF_SUFFIXES)
        return list_variables(self.path) if may_be and is_hdf(self.path) else ({}, {})

    def chosen(self, *keys: str) -> str | None:
        """The first of these variables that the file holds, unless the user named another."""
        held = (key for key in keys if key in self.contents[0])
        wanted = (self.variable or "").strip("/")
        return next((key for key in held if wanted in ("", key, key.rpartition("/")[2])), None)


class ProductModule(Protocol):
    NAME: str

    def recognise(self, entry: Entry) -> str | None:
        """If the file is this product's, a text that all files of the same scene share."""

    def read(self, entry: Entry) -> Product:
        """What the product holds. If the user named one image, that image is the one read."""
