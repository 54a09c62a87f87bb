"""A local STAC item as an input: its assets, with the wavelengths, scales and nodata that it gives
them. Both the fields of STAC 1.1 and those of 1.0's extensions are read."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_scenes.decoding import decode
from rhopnn_scenes.image.raster import Band, Product, Raster, stacked
from rhopnn_scenes.io.band_names import is_quality
from rhopnn_scenes.io.products.landsat import masked_by
from rhopnn_scenes.io.products.parts.clear_masks import hidden_ground
from rhopnn_scenes.io.products.sentinel2 import hidden_classes
from rhopnn_scenes.io.readers.stacks import stack_files
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.io.spectral import in_nanometres, number
from rhopnn_scenes.io.times import stated_time

Json = dict[str, Any]

_LARGEST, _MOST_CONTAINERS = 64 << 20, 1 << 20  # bytes, and lists and objects
_NO_DATA_ROLES = {"thumbnail", "overview", "metadata", "cloud", "data-mask", "quality"}
_NO_IMAGE = re.compile(r"json|xml|text/|html|png|jpeg|pdf|kml", re.I)
_GEOMETRY = re.compile(r"azimuth|zenith|angle|satellite_view|incidence|elevation", re.I)
_PICTURE = re.compile(r"visual|true.?colou?r", re.I)
_ARCHIVE = re.compile(r"zip|x-tar|^tar$|^tgz$", re.I)
_MASKS: dict[str, Callable[[Raster], Raster]] = {
    r"scl(_20m)?": hidden_classes,
    r"qa_pixel": masked_by,
    r".*udm2.*|data mask": hidden_ground,
    r"quality_cloud(_?shadow)?": lambda raster: raster.as_mask(lambda values: values != 0),
}
_DLR_NAMES = {"gain_of_band": "scale", "offset_of_band": "offset"}
_LONGEST_NM = 3000  # thermal bands do not show the ground's detail
_COARSEST = 2.5  # times the finest pixels; coarser bands, as Sentinel-2's of 60 m, are for the air


class _Asset(NamedTuple):
    key: str
    fields: Json
    bands: list[Json]  # each with the fields that it inherits, and without the extensions' prefixes

    @property
    def _kind(self) -> str:
        suffix = self.fields["href"].partition("?")[0].rpartition(".")[2].lower()
        return suffix if suffix == "vrt" else self.fields.get("type") or suffix

    @property
    def is_an_image(self) -> bool:
        return not _NO_IMAGE.search(self._kind)

    @property
    def rank(self) -> int | None:
        """Only the assets of the lowest rank are read, whatever role a catalogue gives the others:
        bands, a zipped product, a picture, and last raw frames or heat. None is never read."""
        roles = self.fields.get("roles", ())
        names, nm = (
            " ".join([self.key, *roles]),
            self.wavelength * (1e3 if self.wavelength < 100 else 1),
        )
        if not self.is_an_image or _GEOMETRY.search(names):
            return None
        if "archive" in roles or "temperature" in roles or nm > _LONGEST_NM:
            return 3
        if _PICTURE.search(names):
            return 2
        if _NO_DATA_ROLES & set(roles) or is_quality(self.key):
            return None
        return int(bool(_ARCHIVE.search(self._kind)))

    @property
    def pixel_size(self) -> float:
        """0 if the item does not say."""
        named = re.search(r"(\d+)m$", self.key)
        return float(self.fields.get("gsd") or 0) if not named else float(named[1])

    @property
    def wavelength(self) -> float:
        stated = self.bands[0].get("center_wavelength") if self.bands else None
        return number(f"the asset {self.key}", "center_wavelength", stated or 0)


def find_item(path: Path) -> Path | None:
    """The item that a path names: itself, or the one item of a catalogue or of its folder."""
    file = path / "catalog.json" if path.is_dir() else path
    if not (file.suffix.lower() in (".json", ".geojson") and file.is_file()):
        return None
    if "stac_version" not in _read(file):
        return None
    if len(items := _items_of(file, set())) == 1:
        return items[0]
    if path.is_dir():  # such as a Planet order, which is known by its files
        return None
    raise InputError(f"{file}: lists {len(items)} items on this machine; name one item's own file")


def _items_of(file: Path, seen: set[Path], depth: int = 2) -> list[Path]:
    """A catalogue may hold them in a collection. No file is read twice."""
    if file.resolve() in seen:
        return []
    seen.add(file.resolve())
    if "properties" in (document := _read(file)):
        return [file]
    with reading(file, "a STAC catalogue"):
        links = [x["href"] for x in document.get("links", ()) if x["rel"] in ("item", "child")]
        files = [Path(_located(href, file)) for href in links] if depth else []
    return [item for one in files if one.is_file() for item in _items_of(one, seen, depth - 1)]


def _read(path: Path) -> Json:
    text = path.read_bytes() if path.stat().st_size <= _LARGEST else None
    if text is None or text.count(b"[") + text.count(b"{") > _MOST_CONTAINERS:
        raise InputError(f"{path}: is too large for a STAC item; name the right file")
    try:
        document = json.loads(decode(text, path))
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply for a STAC item") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid JSON ({error}); mend it in a text editor") from None
    if isinstance(document, dict) and isinstance(found := document.get("features"), list):
        items = [one for one in found if isinstance(one, dict) and "stac_version" in one]
        if len(items) > 1:
            raise InputError(f"{path}: holds {len(items)} items; save one of them by itself")
        document = items[0] if items else document  # a saved search
    return document if isinstance(document, dict) else {}


def _located(href: str, beside: Path) -> str:
    if is_remote(href):
        return href
    if href.startswith("file:"):
        from urllib.request import url2pathname  # slow to import

        return url2pathname(urlsplit(href).path)
    paths = [beside.parent / spelling for spelling in (href, unquote(href))]
    return str(next(filter(Path.exists, paths), paths[0]))


def open_item(path: Path, open_asset: Callable[[str], Product]) -> Product:
    item = _read(path)
    with reading(path, "a STAC item"):
        properties, listed = item.get("properties") or {}, item.get("assets") or {}
        assets = _data_assets(path, [_asset(k, v, properties) for k, v in listed.items()])
        products = [open_asset(_located(asset.fields["href"], path)) for asset in assets]
        masks = tuple(
            convert(open_asset(_located(fields["href"], path)).hs)
            for key, fields in listed.items()
            for pattern, convert in _MASKS.items()
            if re.fullmatch(pattern, key, re.I) and _asset(key, fields, {}).is_an_image
        )

        def finished(raster: Raster, asset: _Asset) -> Raster:
            raster = _described(path, raster, asset, len(assets) > 1)
            time, files = stated_time(properties) or raster.time, (*raster.files, path)
            return replace(raster, masks=masks or raster.masks, time=time, files=files)

        if len(assets) == 1:
            (product,), (asset,) = products, assets
            swath = product.swath and finished(product.swath, asset)
            return replace(product, hs=finished(product.hs, asset), swath=swath)
        return _joined(path, [finished(x.hs, a) for x, a in zip(products, assets, strict=True)])


def _asset(key: str, fields: Json, properties: Json) -> _Asset:
    def plain(entry: Json) -> Json:
        return {name.rpartition(":")[2]: value for name, value in entry.items()}

    lists = [fields[name] for name in ("eo:bands", "raster:bands", "bands") if fields.get(name)]
    if not lists and "data" in fields.get("roles", ["data"]):
        lists = [properties[name] for name in ("eo:bands", "bands") if properties.get(name)]
    shared = plain(properties) | plain(fields)
    shared = {
        name: shared[name] for name in ("nodata", "scale", "offset", "unit") if name in shared
    }
    own = {name: x for name, x in plain(fields).items() if name.startswith(("center_", "full_w"))}
    bands = [shared | own for _ in range(max(map(len, lists), default=bool(shared or own)))]
    for entries in lists:
        for band, entry in zip(
            bands, entries * (len(bands) if len(entries) == 1 else 1), strict=False
        ):
            band |= plain(entry)
    for band in bands:
        band |= {ours: band[theirs] for theirs, ours in _DLR_NAMES.items() if theirs in band}
        if properties.get("earthsearch:boa_offset_applied") is True:  # it states it all the same
            band["offset"] = 0
    return _Asset(key, fields, bands)


def _data_assets(path: Path, assets: list[_Asset]) -> list[_Asset]:
    """Those that hold the spectrum, each band once, by wavelength."""
    best = min((asset.rank for asset in assets if asset.rank is not None), default=-1)
    data = [asset for asset in assets if asset.rank == best]
    if not data:
        raise InputError(f"{path}: has no asset that is an image; name the image's own file")
    spectral: dict[tuple[object, ...], _Asset] = {}
    # A catalogue may offer each band in two formats, or in two sizes.
    for asset in sorted(data, key=lambda asset: asset.pixel_size or math.inf):
        if asset.wavelength:
            spectral.setdefault(tuple(x.get("center_wavelength") for x in asset.bands), asset)
    if others := [asset.key for asset in data if spectral and not asset.wavelength]:
        warn(f"{path}: {', '.join(others)} have no wavelength, and were left out")
    return sorted(spectral.values(), key=lambda asset: asset.wavelength) or data


def _described(path: Path, raster: Raster, asset: _Asset, is_one_of_many: bool) -> Raster:
    """What the item says counts before what the file says."""
    name, listed = f"{path}: {asset.key}", asset.bands or [{}]
    if len(listed) == 1 and not asset.wavelength:
        listed = [listed[0] | ({"name": ""} if raster.count > 1 else {})] * raster.count
    if len(listed) != raster.count:
        raise InputError(f"{name} lists {len(listed)} bands, but its file has {raster.count}")

    def numbers(field: str) -> list[float | None]:
        return [None if x.get(field) is None else number(name, field, x[field]) for x in listed]

    centres, widths = numbers("center_wavelength"), numbers("full_width_half_max")
    if max(filter(None, centres), default=100) < 100:  # micrometres, even if they are whole
        centres, widths = ([x and x * 1e3 for x in some] for some in (centres, widths))
    columns = *in_nanometres(name, centres, widths, ""), numbers("scale"), numbers("offset")
    default = asset.key if is_one_of_many and raster.count == 1 else ""
    bands = tuple(
        Band(
            wavelength or own.wavelength,
            fwhm or own.fwhm,
            own.scale if scale is None else scale,
            own.offset if offset is None else offset,
            str(entry.get("name") or own.name or default),
            str(entry.get("unit") or own.unit),
            own.good,
        )
        for own, entry, wavelength, fwhm, scale, offset in zip(
            raster.bands, listed, *columns, strict=True
        )
    )
    raster, nodatas = replace(raster, bands=bands), numbers("nodata")
    if len(set(map(str, nodatas))) == 1:
        return raster if nodatas[0] is None else replace(raster, nodata=nodatas[0])
    return stacked([replace(raster.select([n]), nodata=x) for n, x in enumerate(nodatas)])


def _joined(path: Path, rasters: list[Raster]) -> Product:
    if len({raster.shape for raster in rasters}) == 1:
        return Product(replace(stack_files(rasters), name=str(path)))
    finest = max(raster.shape[0] for raster in rasters)
    kept = [raster for raster in rasters if _COARSEST * raster.shape[0] > finest]
    sharp, rest = ([x for x in rasters if (x.shape[0] == finest) == side] for side in (True, False))
    if sum(raster.count for raster in sharp) == 1 and len({raster.shape for raster in rest}) == 1:
        return Product(replace(stack_files(rest), name=str(path)), sharp[0])  # a cube with its PAN
    if others := [raster.bands[0].name for raster in rasters if raster not in kept]:
        warn(f"{path}: {', '.join(others)} are too coarse, and were left out")
    return Product(sharp[0], guide_files=tuple(kept), name="STAC")
