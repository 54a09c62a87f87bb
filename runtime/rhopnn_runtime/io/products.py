"""Recognises a product by its folder, its archive or its main file."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.image.raster import Product, Raster
from rhopnn_runtime.io.readers import enmap, sentinel2
from rhopnn_runtime.io.readers.delivery import Delivery, is_archive
from rhopnn_runtime.io.readers.emit import mask_file_name

_WHOLE_PRODUCTS = (".he5", ".h5", ".nc")
_EMIT_COMPANIONS = ("_mask_", "_rfluncert_", "_obs_")


def open_delivered(
    path: Path, open_file: Callable[[Path], Product]
) -> Product | list[Raster] | None:
    """A cube's product, the bands of a Sentinel-2 product, or None for an ordinary file."""
    if path.is_dir() or is_archive(path.name):
        return _open_any(Delivery(path), open_file)
    if path.name.lower() in sentinel2.METADATA:
        return sentinel2.open_sentinel2(Delivery(path.parent), path.name)
    if band := sentinel2.open_sentinel2_band(path):
        return Product(band)
    if (prefix := enmap.enmap_prefix(path.name)) is not None:
        delivery = Delivery(path.parent, deep=False)
        wanted = prefix.lower() + enmap.METADATA
        for name in (name for name in delivery.names if name.lower() == wanted):
            # A copy that was renamed, such as ...SPECTRAL_IMAGE_subset.tif, is an ordinary file.
            is_original = path.stem.lower().removeprefix(prefix.lower()) in enmap.MAIN_FILES
            if is_original and (
                cube := enmap.open_enmap(delivery, name, lambda p: open_file(p).hs)
            ):
                return Product(cube)
    return None


def _open_any(delivery: Delivery, open_file: Callable[[Path], Product]) -> Product | list[Raster]:
    whole = [
        name
        for name in delivery.ending(*_WHOLE_PRODUCTS)
        if not any(word in Path(name).name.lower() for word in _EMIT_COMPANIONS)
    ]
    found = delivery.ending(*sentinel2.METADATA, enmap.METADATA) or whole
    if len(found) > 1:
        raise InputError(
            f"{delivery.path}: holds {len(found)} products, such as {found[0]} and {found[1]}; "
            "unpack it if it is an archive, and name one of them"
        )
    product = None
    if found and found[0].lower().endswith(sentinel2.METADATA):
        return list(map(delivery.owning, sentinel2.open_sentinel2(delivery, found[0])))
    if found == whole and found:
        if (mask := mask_file_name(found[0])) in delivery.names:
            delivery.file(mask)  # unpacks it beside the cube
        product = open_file(delivery.file(found[0]))
    elif found and (cube := enmap.open_enmap(delivery, found[0], lambda p: open_file(p).hs)):
        product = Product(cube)
    if product is None:
        kind = "a folder" if delivery.path.is_dir() else "an archive"
        raise InputError(
            f"{delivery.path}: is {kind} with no PRISMA, EnMAP, EMIT, NEON or Sentinel-2 product; "
            "name an image file in it, after unpacking if need be"
        )
    hs, guide, swath = (
        x and delivery.owning(x) for x in (product.hs, product.guide, product.swath)
    )
    assert hs
    return replace(product, hs=hs, guide=guide, swath=swath)
