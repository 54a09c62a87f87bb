"""Finds which product a file, a folder or an archive is."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rhopnn_runtime.errors import InputError, reading
from rhopnn_scenes.image.raster import Product, Raster
from rhopnn_scenes.io.products import (
    acolite,
    ali,
    aviris,
    desis,
    emit,
    enmap,
    hyperion,
    landsat,
    neon,
    pace,
    planet,
    prisma,
    sentinel2,
    snap,
    tanager,
    wyvern,
)
from rhopnn_scenes.io.products.parts.delivery import Delivery, is_archive
from rhopnn_scenes.io.products.parts.entry import HDF_SUFFIXES, Entry, ProductModule
from rhopnn_scenes.io.times import stated_time

PRODUCTS: tuple[ProductModule, ...] = (
    prisma,
    enmap,
    desis,
    emit,
    neon,
    tanager,
    pace,
    hyperion,
    aviris,
    acolite,
    sentinel2,
    landsat,
    ali,
    snap,
    planet,
    wyvern,
)
_IMAGE_SUFFIXES = ".tif", ".tiff", ".jp2", ".hdr"


def open_delivered(
    path: Path, open_image: Callable[[Path], Raster], variable: str | None = None
) -> Product | None:
    """None for an ordinary file."""
    if not (path.is_dir() or is_archive(path.name)):
        entry = Entry(Delivery(path.parent, deep=False), path.name, open_image, True, variable)
        known = _recognised(entry)
        return _read(known[0], entry) if known else None
    delivery = Delivery(path)
    found = _products_in(delivery, open_image)
    if path.is_dir() and not (found or delivery.ending(*HDF_SUFFIXES)):
        delivery.open_inner_archives()
        found = _products_in(delivery, open_image)
    names = [entry.name for entry in found.values()] or delivery.ending(*HDF_SUFFIXES)
    names = names or ([] if path.is_dir() else delivery.ending(*_IMAGE_SUFFIXES))
    if len(names) > 1:
        raise InputError(
            f"{path}: holds {len(names)} products, such as {names[0]} and {names[1]}; "
            "unpack it if it is an archive, and name one of them"
        )
    if not names:
        raise InputError(
            f"{path}: is {'a folder' if path.is_dir() else 'an archive'} with no "
            f"{', '.join(module.NAME for module in PRODUCTS)} or netCDF product; "
            "name an image file in it, after unpacking if need be"
        )
    for (module, _), entry in found.items():
        return _owned(_read(module, entry), delivery)
    for name in delivery.matching(names[0].rpartition(".")[0], r"(\.\w+)*"):
        delivery.file(name)  # its data, its header and its world file
    return _owned(Product(open_image(delivery.file(names[0]))), delivery)


def _products_in(
    delivery: Delivery, open_image: Callable[[Path], Raster]
) -> dict[tuple[ProductModule, str], Entry]:
    found: dict[tuple[ProductModule, str], Entry] = {}
    for name in delivery.names:
        if known := _recognised(entry := Entry(delivery, name, open_image)):
            found.setdefault(known, entry)
    return found


def _recognised(entry: Entry) -> tuple[ProductModule, str] | None:
    answers = ((module, module.recognise(entry)) for module in PRODUCTS)
    return next(((module, scene) for module, scene in answers if scene is not None), None)


def _read(module: ProductModule, entry: Entry) -> Product:
    with reading(entry.path if entry.named else entry.delivery.path, f"a {module.NAME} product"):
        product = module.read(entry)
    time = product.hs.time
    with suppress(InputError):  # only --stac needs it, so an odd attribute must not stop a run
        time = time or stated_time(entry.contents[1])
    swath = product.swath and replace(product.swath, time=time)
    return replace(product, hs=replace(product.hs, time=time), swath=swath, name=module.NAME)


def _owned(product: Product, delivery: Delivery) -> Product:
    return replace(
        product,
        hs=delivery.owning(product.hs),
        guide=product.guide and delivery.owning(product.guide),
        swath=product.swath and delivery.owning(product.swath),
        guide_files=tuple(map(delivery.owning, product.guide_files)),
    )
