"""How an ENVI header states a map grid, ground control points and RPCs."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import MemoryFile
from rasterio.rpc import RPC

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.decoding import decode
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.envi_header import Header, listed, parse_header
from rhopnn_scenes.io.gdal_access import gdal, open_dataset
from rhopnn_scenes.io.spectral import number

_MAP_FIELDS = ("map info", "projection info", "coordinate system string")
_RPC_NUMBERS = [
    f"{name}_{kind}"
    for kind in ("off", "scale")
    for name in ("line", "samp", "lat", "long", "height")
]
_RPC_LISTS = ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff")
_WGS84 = 4326
_UNITS = re.compile(r",\s*units\s*=\s*([\w. ]*f(?:ee|oo)t\w*|meters)\s*", re.I)


def read_georeferencing(header: Header) -> dict[str, Any]:
    """The fields of a Raster that say where it lies."""
    crs, transform = (
        map_grid(header.path, header.fields) if header.items("map info") else (None, None)
    )
    found: dict[str, Any] = {"crs": crs, "transform": transform}
    if (points := _numbers(header, "geo points")) and not transform:
        if len(points) % 4:
            raise InputError(f"{header.path}: geo points must list four numbers for each point")
        found["crs"] = CRS.from_epsg(_WGS84)
        found["gcps"] = tuple(
            GroundControlPoint(row - 1, column - 1, longitude, latitude)
            for column, row, latitude, longitude in np.reshape(points, (-1, 4)).tolist()
        )
    if values := _numbers(header, "rpc info"):
        if len(values) < 90:
            raise InputError(
                f"{header.path}: rpc info lists {len(values)} numbers, not 90 or 93; "
                "mend it in a text editor"
            )
        named: dict[str, Any] = dict(zip(_RPC_NUMBERS, values, strict=False))
        if len(values) >= 92:  # where this image starts in the one that the RPCs describe
            named["line_off"], named["samp_off"] = values[0] - values[90], values[1] - values[91]
        lists = np.reshape(values[10:90], (4, 20)).tolist()
        found["rpcs"] = RPC(**named, **dict(zip(_RPC_LISTS, lists, strict=True)))
    return found


def _numbers(header: Header, key: str) -> list[float]:
    return [number(header.path, key, item) for item in header.items(key)]


def map_grid(name: object, fields: Mapping[str, str]) -> tuple[CRS | None, Affine | None]:
    """GDAL knows how ENVI spells each projection, but it gets only these fields, cleaned."""
    items = fields["map info"].strip(", ").split(",")
    if len(items) < 7 or not all([number(name, "map info", item) for item in items[1:7]][4:]):
        raise InputError(f"{name}: map info gives no pixel size; mend it in a text editor")
    fields = _in_the_unit_of_its_crs(name, fields)
    lines = [f"{key} = {{{fields[key]}}}\n" for key in _MAP_FIELDS if key in fields]
    stub = "ENVI\nsamples = 2\nlines = 1\nbands = 1\ndata type = 1\n" + "".join(lines)
    with gdal(), MemoryFile(b"\0\0", filename="stub") as data:
        folder = data.name.split("/")[-2]
        header = MemoryFile(stub.encode(), dirname=folder, filename="stub.hdr")
        with header, open_dataset(data.name, driver="ENVI") as source:
            crs = source.crs if source.crs and "LOCAL_CS" not in source.crs.wkt else None
            return crs, source.transform if crs or abs(source.transform.a) != 1 else None


def _in_the_unit_of_its_crs(name: object, fields: Mapping[str, str]) -> dict[str, str]:
    """Leaves out the `units` of a header whose CRS string has its own. GDAL would let them
    overrule it, and take US survey feet for international ones, which moves a map by metres."""
    stated, crs = _UNITS.search(fields["map info"]), CRS()
    with suppress(CRSError), gdal():
        crs = CRS.from_wkt(fields.get("coordinate system string", ""))
    if not (stated and crs.is_projected):
        if stated and stated[1].lower() not in ("feet", "meters"):
            raise InputError(
                f"{name}: map info is in {stated[1]}, which needs a coordinate system string; "
                "add one in a text editor"
            )
        return dict(fields)
    unit, metres = crs.linear_units_factor
    if (stated[1].lower() == "meters") != (metres == 1):
        warn(f"{name}: map info says {stated[1]}, but its CRS string says {unit}, which was used")
    return {key: text if "string" in key else _UNITS.sub("", text) for key, text in fields.items()}


def georeferencing_fields(layout: Raster) -> tuple[dict[str, str], list[str]]:
    """The header's fields, and what of the layout's georeferencing they cannot hold."""
    fields, lost = {}, []
    if layout.transform:
        fields = _map_fields(layout)
        read_back = map_grid("", fields)[1] if "map info" in fields else None
        pixel = abs(layout.transform.determinant) ** 0.5
        if not np.allclose(read_back or Affine.identity(), layout.transform, 0, 1e-5 * pixel):
            fields, points = {}, _corners(layout)
            lost.append("skewed map grid" + ", except as control points" * bool(layout.crs))
    points = layout.gcps if not layout.transform else [] if fields else points
    if points and layout.crs and (layout.crs.is_geographic or layout.crs.is_projected):
        east, north = warp.transform(
            layout.crs, _WGS84, *np.transpose([(p.x, p.y) for p in points])
        )
        rows = zip(points, north, east, strict=True)
        fields["geo points"] = listed(n for p, *at in rows for n in (p.col + 1, p.row + 1, *at))
    elif layout.gcps and not layout.transform:
        lost.append("control points")
    if rpcs := layout.rpcs and layout.rpcs.to_dict():
        values = [*map(rpcs.get, _RPC_NUMBERS), *(n for key in _RPC_LISTS for n in rpcs[key])]
        fields["rpc info"] = listed([*values, 0, 0, 1])
    return fields, lost


def _corners(layout: Raster) -> Sequence[GroundControlPoint]:
    matrix = np.reshape(tuple(layout.transform or ()), (3, 3))[:2]
    places = [(row, column) for row in (0, layout.shape[0]) for column in (0, layout.shape[1])]
    return [GroundControlPoint(row, column, *(matrix @ (column, row, 1))) for row, column in places]


def _map_fields(layout: Raster) -> dict[str, str]:
    profile = {"driver": "ENVI", "width": 2, "height": 1, "count": 1, "dtype": "uint8"}
    with TemporaryDirectory() as folder, gdal():
        stub = Path(folder, "stub.img")
        open_dataset(stub, "w", crs=layout.crs, transform=layout.transform, **profile).close()
        fields = parse_header(stub, decode(stub.with_suffix(".hdr").read_bytes()))
    if "map info" in fields and layout.crs and "US" in layout.crs.linear_units:
        fields = _in_the_unit_of_its_crs("", fields)
    return {key: f"{{{fields[key]}}}" for key in _MAP_FIELDS if key in fields}
