"""Describes outputs in STAC 1.1: an item for each, and a catalogue for a batch."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from rhopnn.runs.companions import own_item
from rhopnn.runs.job import Job
from rhopnn.runs.json_values import without_nan
from rhopnn.runs.output import output_files
from rhopnn.runs.result import Result
from rhopnn_runtime.errors import InputError, require, warn, without_secrets
from rhopnn_runtime.files.atomic import write_atomically
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.io.compact.parsing import parts_folder
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.json_files import Json, read_json
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.times import parse_time
from rhopnn_scenes.opening.ground import is_located, metres_per_pixel
from rhopnn_scenes.opening.outline import box_of, outline

CATALOGUE = "catalog.json"
_EXTENSIONS = [
    f"https://stac-extensions.github.io/{name}/schema.json"
    for name in ("eo/v2.0.0", "raster/v2.0.0", "projection/v2.0.0", "processing/v1.2.0")
]
_GEOTIFF = "image/tiff; application=geotiff"
_TYPES = {
    ".tif": _GEOTIFF, ".tiff": _GEOTIFF, ".vrt": "application/xml", ".hdr": "text/plain",
    ".html": "text/html",
}  # fmt: skip


def write_item(job: Job, result: Result | None) -> None:
    """From the finished output. Without `result`, it was made by an earlier run."""
    assert job.output
    assert job.item
    pystac, cube = require("pystac", "stac"), open_raster(job.output, "output")
    geometry = outline(cube)
    item = pystac.Item(
        job.output.stem,
        geometry,
        geometry and box_of(geometry),
        job.time,
        _projection(cube, bool(geometry)) | _processing(job, cube, result),
        # The first of these allows no item without one of its fields.
        stac_extensions=_EXTENSIONS[not any(band.wavelength for band in cube.bands) :],
    )
    for key, (path, role, fields) in _assets(job, cube).items():
        kind = _TYPES.get(path.suffix.lower(), "application/octet-stream")
        kind += "; profile=cloud-optimized" * (key == "data" and job.request.format == "cog")
        href = _href(path, job.item.parent)
        item.add_asset(key, pystac.Asset(href, media_type=kind, roles=[role], extra_fields=fields))
    _write(job.item, item)


def update_item(job: Job) -> None:
    """For an output that an earlier run has made. An item of its own only gets the time anew."""
    assert job.output
    assert job.item
    item, made = own_item(job.output), provenance(open_raster(job.output, "output"))
    if not item or item["properties"]["rhopnn:provenance"] != without_nan(made):
        job.check_stac()
        if item or not job.item.exists() or job.request.overwrite:
            write_item(job, None)
        else:
            warn(f"{job.item} is damaged or not rhopnn's, and is kept; --overwrite makes it anew")
    elif job.time and job.time != parse_time(item["properties"].get("datetime")):
        item["properties"]["datetime"] = require("pystac", "stac").utils.datetime_to_str(job.time)
        _write_json(job.item, item)


def has_own_catalogue(folder: Path) -> bool:
    return (folder / CATALOGUE).is_file() and b'"id": "rhopnn"' in (folder / CATALOGUE).read_bytes()


def drop_dead_links(folder: Path) -> None:
    """From the catalogue of an earlier batch, whose outputs were made anew without items."""
    catalogue = read_json(folder / CATALOGUE)
    links = catalogue.get("links", [])
    alive = [x for x in links if x["rel"] != "item" or (folder / unquote(x["href"])).exists()]
    if alive != links:
        _write_json(folder / CATALOGUE, catalogue | {"links": alive})


def check_catalogue(folder: Path, overwrite: bool) -> None:
    """That of an earlier batch is brought up to date, but another is not replaced unasked."""
    path = folder / CATALOGUE
    if path.exists() and not (overwrite or has_own_catalogue(folder)):
        raise InputError(f"{path}: is not rhopnn's; use --overwrite to replace it")


def write_catalogue(folder: Path, items: Iterable[Path]) -> None:
    pystac = require("pystac", "stac")
    catalogue = pystac.Catalog("rhopnn", "Hyperspectral cubes that rhopnn has sharpened.")
    catalogue.clear_links()
    catalogue.add_link(pystac.Link("root", f"./{CATALOGUE}", "application/json"))
    for item in items:
        catalogue.add_link(pystac.Link("item", _href(item, folder), "application/geo+json"))
    _write(folder / CATALOGUE, catalogue)


def _write(path: Path, document: Any) -> None:
    _write_json(path, document.to_dict(include_self_link=False, transform_hrefs=False))


def _write_json(path: Path, fields: Json) -> None:
    write_atomically(path, json.dumps(without_nan(fields), indent=1).encode())


def _href(path: Path, folder: Path) -> str:
    return f"./{quote(os.fsencode(Path(os.path.relpath(path, folder)).as_posix()))}"


def _projection(cube: Raster, is_on_the_earth: bool) -> dict[str, Any]:
    crs = cube.crs if cube.transform else None
    code = crs and crs.to_authority(100)
    found: dict[str, Any] = {
        "proj:code": ":".join(code) if code else None,
        "proj:shape": cube.shape,
    }
    if cube.transform:
        found["proj:transform"] = tuple(cube.transform)[:6]
    if crs and not code:
        found["proj:wkt2"] = crs.to_wkt(version="WKT2_2019")
    if is_on_the_earth and is_located(cube):
        found["gsd"] = float(f"{sum(metres_per_pixel(cube)) / 2:.4g}")
    return found


def _processing(job: Job, cube: Raster, result: Result | None) -> dict[str, Any]:
    made, scene = provenance(cube), job.scene
    hs, guide = (Path(without_secrets(one.name)).name for one in (scene.hs, scene.guide))
    found = {
        "processing:software": {"rhopnn": str(made.get("software")).removeprefix("rhopnn ")},
        "processing:lineage": f"{hs} was sharpened with {guide}, by {made.get('method')}.",
        "rhopnn:provenance": made,
    }
    if result:
        found |= {f"rhopnn:{key}": result.to_dict()[key] for key in ("e_max", "verdict")}
    return found


def _assets(job: Job, cube: Raster) -> dict[str, tuple[Path, str, dict[str, Any]]]:
    assert job.output
    data, *others = output_files(job.output, cube)
    nodata = cube.declared_nodata
    described: dict[str, Any] = {"data_type": cube.dtype.name}
    described["bands"] = [_band(number, band) for number, band in enumerate(cube.bands, 1)]
    described |= {} if nodata is None else {"nodata": nodata}
    assets = {"data": (data, "data", described)}
    parts = parts_folder(data) if data.suffix.lower() == ".vrt" else None
    for file in (*others, *(sorted(parts.iterdir()) if parts else ())):
        assets[file.name] = file, "metadata", {}
    request, share = job.request, "The share of the guide's detail that each pixel got, in per cent"
    error = "Each band's expected error, as a standard deviation in the cube's stored units"
    for key, path, role, fields in (
        ("quality", request.quality, "quality", {"description": share, "nodata": 255}),
        ("uncertainty", request.uncertainty, "quality", {"description": error, "nodata": "nan"}),
        ("report", request.report, "metadata", {}),
        ("bundle", request.save_bundle, "metadata", {}),
    ):
        if path and path.is_file():
            assets[key] = path, role, fields
    return assets


def _band(number: int, band: Band) -> dict[str, Any]:
    """STAC gives wavelengths in micrometres."""
    stated = {
        "eo:center_wavelength": band.wavelength and round(band.wavelength / 1e3, 9),
        "eo:full_width_half_max": band.fwhm and round(band.fwhm / 1e3, 9),
        "unit": band.unit,
    }
    scaling = {"raster:scale": band.scale, "raster:offset": band.offset}
    named = {"name": band.name or f"Band {number}"}
    return named | {key: value for key, value in stated.items() if value} | scaling
