"""ENVI, band sequential."""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.envi_georeferencing import georeferencing_fields
from rhopnn_scenes.io.envi_header import DATA_TYPES, listed, plain
from rhopnn_scenes.io.writers.base import RawWriter

_CODES = {np.dtype(name): code for code, name in DATA_TYPES.items()}
_LONGEST_LINE = 4000  # GDAL stops reading a header at a longer line than 10,000 characters


class EnviWriter(RawWriter):
    suffixes = (".hdr", ".img", ".bsq", ".dat", ".envi")

    def __init__(self, path: Path, layout: Raster, options: dict[str, str]) -> None:
        super().__init__(path, layout, options)
        if layout.dtype not in _CODES:
            raise InputError(f"{path}: ENVI has no {layout.dtype} type; use --dtype int16")
        self._located, self.lost = georeferencing_fields(layout)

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
            **self._located,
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
                fields[key] = listed(values)
        if factor := layout.reflectance_factor:
            fields["reflectance scale factor"] = f"{factor:.12g}"
            # A program that applies both would scale twice.
            if all((band.scale, band.offset) == (1 / factor, 0) for band in bands):
                fields.pop("data gain values", None)
        if any(band.name for band in bands):
            fields["band names"] = listed(b.name or f"Band {n}" for n, b in enumerate(bands, 1))
        if len({band.unit for band in bands}) == 1 and bands[0].unit:
            fields["data units"] = plain(bands[0].unit)
        elif all(band.unit for band in bands):
            fields["data units"] = listed(band.unit for band in bands)
        for key, text in layout.tags.items():
            quoted = quote(text, safe='":[]/+')
            lines = [quoted[at : at + _LONGEST_LINE] for at in range(0, len(quoted), _LONGEST_LINE)]
            folded = "{" + "\n".join(lines) + "}"
            fields[key.lower().replace("_", " ")] = folded if len(lines) > 1 else quoted
        return fields
