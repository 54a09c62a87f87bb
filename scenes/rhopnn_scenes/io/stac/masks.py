"""The assets in which providers mark clouds and their shadows."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.products.landsat import masked_by
from rhopnn_scenes.io.products.parts.clear_masks import hidden_ground
from rhopnn_scenes.io.products.sentinel2 import hidden_classes
from rhopnn_scenes.io.stac.assets import Asset, unprefixed

AsMask = Callable[[Raster], Raster]

_KNOWN: dict[str, AsMask] = {
    r"scl(_20m)?": hidden_classes,
    r"qa_pixel": masked_by,
    r".*udm2.*|data mask": hidden_ground,
    r"quality_cloud(_?shadow)?": lambda raster: raster.as_mask(lambda values: values != 0),
    r"oa_fmask": partial(hidden_classes, hiding=(2, 3)),  # Digital Earth Australia
}
_HIDING = re.compile(r"((opaque|thick)[ _-])?clouds?([ _-]shadows?)?|shadows?", re.I)
_HLS = re.compile(r"HLS\.[LS]30\.[^/]*\.v2\.\d\.Fmask", re.I)


def mask_assets(assets: Sequence[Asset]) -> Iterator[tuple[Asset, AsMask]]:
    """Each with what makes it a mask that is 1 where the ground is hidden."""
    for asset in assets:
        if asset.is_an_image and (convert := _conversion(asset)):
            yield asset, convert


def _conversion(asset: Asset) -> AsMask | None:
    for pattern, convert in _KNOWN.items():
        if re.fullmatch(pattern, asset.key, re.I):
            return convert
    if _HLS.search(asset.fields["href"]):
        return partial(masked_by, bits=(1 << 1, 1 << 3))
    # Any other provider may name its classes or its bits, by STAC's classification extension.
    stated = (asset.bands[0] if len(asset.bands) == 1 else {}) | unprefixed(asset.fields)
    classes, flags = (
        [one for one in stated.get(key) or () if _HIDING.fullmatch(str(one.get("name")))]
        for key in ("classes", "bitfields")
    )
    if bits := tuple(1 << flag["offset"] for flag in flags if flag.get("length") == 1):
        return partial(masked_by, bits=bits)
    is_of_clouds = any("cloud" in one["name"].lower() for one in classes)
    if not is_of_clouds:
        return None
    return partial(hidden_classes, hiding=[one["value"] for one in classes])
