"""What an item says of each asset, and which of them hold its bands."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.io.band_names import is_geometry, is_quality
from rhopnn_scenes.io.json_files import Json
from rhopnn_scenes.io.spectral import number

_NO_DATA_ROLES = {"thumbnail", "overview", "metadata", "cloud", "data-mask", "quality"}
_NO_IMAGE = re.compile(r"json|xml|ya?ml|text/|html|png|jpe?g(?!.?2000)|pdf|kml", re.I)
_PICTURE = re.compile(r"visual|(true|false).?colou?r|preview|browse|quick.?look|\b(tci|pvi)", re.I)
_HEAT = re.compile(r"lwir|thermal|temperature|\b(tirs?\d*|st_b\d+|kelvin)\b", re.I)
_DERIVED = re.compile(
    r"uncert|\b(errors?|d[est]m|slope|aspect|nd[vw]i|evi|clouds?|shadows?)\b", re.I
)
_ARCHIVE = re.compile(r"zip|x-tar|^tar$|^tgz$", re.I)
# Copies of one band differ in a correction, a size or a format, as in nbart_red or B02_20m.
_VARIANT = re.compile(r"^(nbart?|lambertian|sr|toa)[_-]|[_-](\d+m|jp2|cog|tiff?|sr|toa)\b", re.I)
_CORRECTED = re.compile(r"nbart|(?<![a-z])(sr|boa)(?![a-z])", re.I)
_DLR_NAMES = {"gain_of_band": "scale", "offset_of_band": "offset"}
_LONGEST_NM = 3000  # thermal bands do not show the ground's detail


class Kind(IntEnum):
    """Only the assets of an item's first kind are read, whatever role it gives the others."""

    BANDS = 0
    ZIPPED_PRODUCT = 1
    PICTURE = 2
    OTHER_IMAGE = 3  # such as raw frames, heat, heights or an index
    NEVER_READ = 4


class Asset(NamedTuple):
    key: str
    fields: Json
    bands: list[Json]  # each with the fields that it inherits, and without the extensions' prefixes

    @property
    def _format(self) -> str:
        suffix = self.fields["href"].partition("?")[0].rpartition(".")[2].lower()
        return suffix if suffix == "vrt" else self.fields.get("type") or suffix

    @property
    def is_an_image(self) -> bool:
        return not _NO_IMAGE.search(self._format)

    @property
    def kind(self) -> Kind:
        roles = self.fields.get("roles") or ()
        names = " ".join([self.key, *roles])
        stated = " ".join(str(x.get(key)) for x in self.bands for key in ("common_name", "unit"))
        # Digital Earth Australia's observation attributes begin with "oa_".
        if not self.is_an_image or is_geometry(names) or self.key.lower().startswith("oa_"):
            return Kind.NEVER_READ
        if _PICTURE.search(names):
            return Kind.NEVER_READ if "thumbnail" in roles else Kind.PICTURE
        if _NO_DATA_ROLES & set(roles) or is_quality(self.key):
            return Kind.NEVER_READ
        named_heat = _HEAT.search(names) or (len(self.bands) == 1 and _HEAT.search(stated))
        is_heat = named_heat or min(self.wavelengths, default=0) > _LONGEST_NM
        if "archive" in roles or is_heat or _DERIVED.search(self.key.replace("_", " ")):
            return Kind.OTHER_IMAGE
        return Kind.ZIPPED_PRODUCT if _ARCHIVE.search(self._format) else Kind.BANDS

    @property
    def pixel_size(self) -> float | None:
        """A grid counts before `gsd`, which is often that of the sensor."""
        named, band = re.search(r"(\d+)m$", self.key), self.bands[0] if self.bands else {}
        grid = self.fields.get("proj:transform") or [0, 0]
        sizes = math.hypot(*grid[:2]), named and named[1], band.get("spatial_resolution")
        return next((float(size) for size in (*sizes, self.fields.get("gsd")) if size), None)

    def numbers(self, field: str) -> list[float | None]:
        stated = (band.get(field) for band in self.bands)
        return [None if x is None else number(f"the asset {self.key}", field, x) for x in stated]

    def in_nanometres(self, field: str) -> list[float | None]:
        """STAC has micrometres, but some catalogues write nanometres all the same."""
        longest = max(filter(None, self.numbers("center_wavelength")), default=100)
        return [x and x * (1e3 if longest < 100 else 1) for x in self.numbers(field)]

    @property
    def wavelengths(self) -> list[float]:
        return [round(nm, 1) for nm in self.in_nanometres("center_wavelength") if nm]

    @property
    def holds(self) -> set[object]:
        """Its bands, as another copy of them would be known."""
        return {*self.wavelengths} or {_VARIANT.sub("", self.key).lower()}


def unprefixed(fields: Json) -> Json:
    """Without the extensions' prefixes, such as "eo:"."""
    return {name.rpartition(":")[2]: value for name, value in fields.items()}


def described_asset(key: str, fields: Json, properties: Json) -> Asset:
    lists = [fields[name] for name in ("eo:bands", "raster:bands", "bands") if fields.get(name)]
    if not lists and "data" in fields.get("roles", ["data"]):
        lists = [properties[name] for name in ("eo:bands", "bands") if properties.get(name)]
    shared = unprefixed(properties) | unprefixed(fields)
    shared = {
        name: shared[name] for name in ("nodata", "scale", "offset", "unit") if name in shared
    }
    starts = "center_", "full_w", "common_name", "spatial_resolution"
    own = {name: x for name, x in unprefixed(fields).items() if name.startswith(starts)}
    bands = [shared | own for _ in range(max(map(len, lists), default=bool(shared or own)))]
    for entries in lists:
        for band, entry in zip(
            bands, entries * (len(bands) if len(entries) == 1 else 1), strict=False
        ):
            band |= unprefixed(entry)
    for band in bands:
        band |= {ours: band[theirs] for theirs, ours in _DLR_NAMES.items() if theirs in band}
        if properties.get("earthsearch:boa_offset_applied") is True:  # it states it all the same
            band["offset"] = 0
    return Asset(key, fields, bands)


def named_assets(path: Path, assets: Sequence[Asset], keys: str) -> list[Asset]:
    """In the order of `keys`, a list with commas."""
    known = {x.key.lower(): x for x in assets} | {x.key: x for x in assets}
    wanted = [key if key in known else key.lower() for key in map(str.strip, keys.split(","))]
    for key in wanted:
        if key not in known:
            listed = ", ".join(asset.key for asset in assets[:60])
            raise InputError(f"{path}: has no asset {key!r}; name some of {listed}")
    return [known[key] for key in dict.fromkeys(wanted)]


def data_assets(path: Path, assets: Sequence[Asset], rows: Callable[[Asset], int]) -> list[Asset]:
    """Those that hold the spectrum, each band once and at its finest. `rows` is the height of an
    asset's file, which is asked for only where the item leaves the finest in doubt."""
    best = min((asset.kind for asset in assets), default=Kind.NEVER_READ)
    if best is Kind.NEVER_READ:
        raise InputError(
            f"{path}: has no asset that is a cube or a guide; name the image's own file, or an "
            f"asset, as in {path}:{assets[0].key if assets else 'data'}"
        )
    data = [asset for asset in assets if asset.kind is best]
    data = [asset for asset in data if asset.wavelengths] or data

    copies = Counter(band for asset in data for band in asset.holds)
    in_doubt = {band for x in data if not x.pixel_size for band in x.holds if copies[band] > 1}

    def preference(asset: Asset) -> tuple[float, int, bool]:
        size = -rows(asset) if asset.holds & in_doubt else asset.pixel_size or 0
        return size, -len(asset.holds), not (asset.wavelengths or _CORRECTED.search(asset.key))

    taken, held = set[str](), set[object]()
    for asset in sorted(data, key=preference):
        if not asset.holds <= held:
            taken.add(asset.key)
            held |= asset.holds
    return sorted((x for x in data if x.key in taken), key=lambda asset: asset.wavelengths[:1])
