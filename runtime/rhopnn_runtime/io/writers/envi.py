"""ENVI, band sequential."""

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.io.readers.envi import DATA_TYPES, GEO_FIELDS, parse_header
from rhopnn_runtime.io.readers.gdal import gdal, open_dataset
from rhopnn_runtime.io.writers.base import RawWriter
from rhopnn_runtime.text import decode, one_line

_CODES = {np.dtype(name): code for code, name in DATA_TYPES.items()}
_SYNTAX = str.maketrans("{},=", "()  ")


def _listed(values: Iterable[object]) -> str:
    """One value a line, since GDAL cuts long lines."""
    return (
        "{\n "
        + ",\n ".join(one_line(str(value).translate(_SYNTAX)).lstrip("; ") for value in values)
        + "}"
    )


class EnviWriter(RawWriter):
    suffixes = (".hdr", ".img", ".bsq", ".dat", ".envi")

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        super().__init__(path, layout, options)
        if layout.dtype not in _CODES:
            raise InputError(f"{path}: ENVI has no {layout.dtype} type; use --dtype int16")

    @classmethod
    def files(cls, path: Path) -> list[Path]:
        if path.suffix.lower() != ".hdr":
            return [path, path.with_suffix(".hdr")]
        named = path.with_suffix("")  # scene.img.hdr belongs to scene.img
        return [named if named.suffix.lower() in cls.suffixes else path.with_suffix(".img"), path]

    def create(self) -> None:
        data, header = self.files(self.path)
        data.write_bytes(b"")
        lines = (f"{key} = {value}\n" for key, value in self._fields().items())
        header.write_text("ENVI\n" + "".join(lines), encoding="utf-8")

    def _fields(self) -> dict[str, object]:
        layout, bands = self.layout, self.layout.bands
        fields: dict[str, object] = {
            "samples": layout.shape[1],
            "lines": layout.shape[0],
            "bands": layout.count,
            "header offset": 0,
            "file type": "ENVI Standard",
            "data type": _CODES[layout.dtype],
            "interleave": "bsq",
            "byte order": 0,
            **self._georeferencing(),
        }
        if layout.nodata is not None:
            fields["data ignore value"] = layout.nodata
        if any(band.wavelength for band in bands):
            fields["wavelength units"] = "Nanometers"
        for key, values, default in (
            ("wavelength", [band.wavelength or 0 for band in bands], 0),
            ("fwhm", [band.fwhm or 0 for band in bands], 0),
            ("data gain values", [band.scale for band in bands], 1),
            ("data offset values", [band.offset for band in bands], 0),
            ("bbl", [int(band.good) for band in bands], 1),
        ):
            if any(value != default for value in values):
                fields[key] = _listed(values)
        if any(band.name for band in bands):
            fields["band names"] = _listed(b.name or f"Band {n}" for n, b in enumerate(bands, 1))
        if len({band.unit for band in bands}) == 1 and bands[0].unit:
            fields["data units"] = one_line(bands[0].unit.translate(_SYNTAX))
        for key, text in layout.tags.items():
            fields[key.lower().replace("_", " ")] = quote(text, safe='":[]')
        return fields

    def _georeferencing(self) -> dict[str, str]:
        layout = self.layout
        if layout.transform is None:
            points = [n for p in layout.gcps for n in (p.col + 1, p.row + 1, p.y, p.x)]
            geographic = points and layout.crs and layout.crs.is_geographic
            return {"geo points": _listed(points)} if geographic else {}
        # GDAL knows how ENVI spells each projection.
        profile = {"driver": "ENVI", "width": 2, "height": 1, "count": 1, "dtype": "uint8"}
        with TemporaryDirectory() as folder, gdal():
            stub = Path(folder, "stub.img")
            open_dataset(stub, "w", crs=layout.crs, transform=layout.transform, **profile).close()
            fields = parse_header(stub, decode(stub.with_suffix(".hdr").read_bytes()))
        return {key: f"{{{fields[key]}}}" for key in GEO_FIELDS if key in fields}
