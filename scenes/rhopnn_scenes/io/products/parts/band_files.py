"""USGS's layout: a GeoTIFF for each band, and an MTL text file, all under one scene's name."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.io.products.parts.entry import Entry
from rhopnn_scenes.io.products.parts.odl import read_odl
from rhopnn_scenes.io.readers.stacks import stack_files
from rhopnn_scenes.io.spectral import number
from rhopnn_scenes.io.times import parse_time, stated_time

RADIANCE = "W m-2 sr-1 um-1"
_LEVEL = r"(?:_L1T|_L1GST|_L1GS|_L1G)?"
_BAND, _METADATA = rf"(?:_SR)?_B(\d+){_LEVEL}\.TIFF?", rf"_MTL{_LEVEL}\.TXT"


def scene_of(entry: Entry, pattern: str) -> str | None:
    """The start of the file's path, if it is a band or the MTL of a scene that fits `pattern`."""
    match = re.fullmatch(rf"((?:.*/)?(?:{pattern}))(?:{_BAND}|{_METADATA})", entry.name, re.I)
    return match[1] if match else None


class BandFiles:
    def __init__(self, entry: Entry, pattern: str) -> None:
        self._entry, self._scene = entry, scene_of(entry, pattern) or ""
        self.is_one_band = entry.named and not entry.name.lower().endswith(".txt")
        names = [entry.name] if self.is_one_band else entry.delivery.matching(self._scene, _BAND)
        self.names = {int(re.findall(_BAND, name, re.I)[-1]): name for name in reversed(names)}

    def file(self, ending: str) -> Path | None:
        names = self._entry.delivery.matching(self._scene, ending)
        return self._entry.delivery.file(names[0]) if names else None

    @cached_property
    def _metadata(self) -> tuple[tuple[Path, ...], dict[str, str]]:
        path = self.file(_METADATA)
        return ((path,), read_odl(path)) if path else ((), {})

    def stated(self, key: str, default: float) -> float:
        files, fields = self._metadata
        return number(files[0], key, fields[key]) if key in fields else default

    def image(self, bands: Mapping[int, Band], fill: float | None = None) -> Raster | None:
        """Those of the numbered bands that have a file."""
        delivery, parts = self._entry.delivery, []
        for n in filter(self.names.__contains__, bands):
            part = self._entry.open_image(delivery.file(self.names[n]))
            if part.count != 1:
                raise InputError(f"{part.name}: has {part.count} bands, not 1; rename the file")
            nodata = fill if part.declared_nodata is None else part.nodata
            parts.append(replace(part, bands=(bands[n],), nodata=nodata))
        if not parts:
            return None
        image = stack_files(parts) if len(parts) > 1 else parts[0]
        files, fields = self._metadata
        time = parse_time(
            "T".join(fields.get(x, "") for x in ("DATE_ACQUIRED", "SCENE_CENTER_TIME"))
        )
        return replace(image, files=(*image.files, *files), time=time or stated_time(fields))

    def required(self, image: Raster | None) -> Raster:
        if image is None:
            raise InputError(
                f"{self._entry.delivery.path}: has no band files of {self._scene}; "
                "download the whole product"
            )
        return image
