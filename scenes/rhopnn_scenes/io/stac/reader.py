"""Opens an item's assets, with the wavelengths, scales, nodata and masks that it gives them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from rhopnn_runtime.errors import InputError, reading, warn
from rhopnn_scenes.image.raster import MAX_BANDS, Band, Product, Raster
from rhopnn_scenes.io.readers.stacks import stack_files
from rhopnn_scenes.io.remote import is_remote
from rhopnn_scenes.io.spectral import in_nanometres
from rhopnn_scenes.io.stac.assets import Asset, data_assets, described_asset, named_assets
from rhopnn_scenes.io.stac.documents import located, read_document
from rhopnn_scenes.io.stac.masks import mask_assets
from rhopnn_scenes.io.times import stated_time

_COARSEST = 2.5  # times the finest pixels; coarser bands, as Sentinel-2's of 60 m, are for the air
_MOST_NAMED = 24


def open_item(path: Path, open_file: Callable[[str], Product], keys: str | None = None) -> Product:
    """`keys` names the assets to read, with commas between them."""
    item, open_file = read_document(path), cache(open_file)

    def place(asset: Asset) -> str:
        return located(asset.fields["href"], path)

    def is_missing(asset: Asset) -> bool:
        return not (is_remote(place(asset)) or Path(place(asset)).exists())

    def rows(asset: Asset) -> int:
        return open_file(place(asset)).hs.shape[0] if Path(place(asset)).exists() else 0

    with reading(path, "a STAC item"):
        properties, listed = item.get("properties") or {}, item.get("assets") or {}
        if len(listed) > 2 * MAX_BANDS:
            raise InputError(f"{path}: has over {2 * MAX_BANDS} assets; name the right file")
        offered = [described_asset(key, fields, properties) for key, fields in listed.items()]
        assets = named_assets(path, offered, keys) if keys else data_assets(path, offered, rows)
        taken, masks = {asset.key for asset in assets}, {}
        for asset, convert in mask_assets([x for x in offered if x.key not in taken]):
            if is_missing(asset):
                warn(f"{path}: the file of its mask {asset.key} is missing, so was not used")
            else:
                masks[asset.key] = convert(open_file(place(asset)).hs)

        def finished(raster: Raster, asset: Asset) -> Raster:
            raster = _described(path, raster, asset, len(assets) > 1)
            time, files = stated_time(properties) or raster.time, (*raster.files, path)
            return replace(raster, masks=(*masks.values(),) or raster.masks, time=time, files=files)

        if len(assets) == 1:
            (asset,), product = assets, open_file(place(assets[0]))
            swath = product.swath and finished(product.swath, asset)
            product = replace(product, hs=finished(product.hs, asset), swath=swath)
            product = replace(product, assets=(asset.key,))
        else:
            rasters = {x.key: finished(open_file(place(x)).hs, x) for x in assets}
            product = _joined(path, rasters, bool(keys))
        used = {*product.assets, *masks}
        unused = [asset.key for asset in offered if asset.is_an_image and asset.key not in used]
    if unused and not keys:
        warn(
            f"{path}: took the asset(s) {_some(product.assets)}, and left out {_some(unused)}; "
            f"to choose, name them, as in {path}:{','.join(product.assets[:2])}"
        )
    return product


def _some(keys: Sequence[str]) -> str:
    more = len(keys) - _MOST_NAMED
    return ", ".join(keys[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _described(path: Path, raster: Raster, asset: Asset, is_one_of_many: bool) -> Raster:
    """What the item says counts before what the file says."""
    name, listed = f"{path}: {asset.key}", asset.bands or [{}]
    if len(listed) == 1 and not asset.wavelengths:
        listed = [listed[0] | ({"name": ""} if raster.count > 1 else {})] * raster.count
    if len(listed) != raster.count:
        raise InputError(f"{name} lists {len(listed)} bands, but its file has {raster.count}")
    asset = asset._replace(bands=listed)
    centres, widths = map(asset.in_nanometres, ("center_wavelength", "full_width_half_max"))
    columns = *in_nanometres(name, centres, widths, ""), *map(asset.numbers, ("scale", "offset"))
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
    return replace(raster, bands=bands).with_nodata_by_band(asset.numbers("nodata"))


def _joined(path: Path, assets: dict[str, Raster], were_named: bool) -> Product:
    rasters, keys = list(assets.values()), tuple(assets)
    if len({raster.shape for raster in rasters}) == 1:
        return Product(replace(stack_files(rasters), name=str(path)), assets=keys)
    finest = max(raster.shape[0] for raster in rasters)
    sharp, rest = ([x for x in rasters if (x.shape[0] == finest) == side] for side in (True, False))
    if sum(raster.count for raster in sharp) == 1 and len({raster.shape for raster in rest}) == 1:
        cube = replace(stack_files(rest), name=str(path))
        return Product(cube, sharp[0], assets=keys)  # a cube with its PAN
    kept = {key: x for key, x in assets.items() if were_named or _COARSEST * x.shape[0] > finest}
    return Product(sharp[0], guide_files=(*kept.values(),), name="STAC", assets=tuple(kept))
