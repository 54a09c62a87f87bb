"""Which of a file's or a Dataset's variables are its cube: one, or else one for each band."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Raster, stacked
from rhopnn_scenes.io.band_names import is_geometry, is_quality, spectral_order
from rhopnn_scenes.io.readers.labelled.samples import is_dated
from rhopnn_scenes.io.readers.labelled.variables import Variable

_OBVIOUS = re.compile(
    r"(surface_|toa_)?(reflectance|radiance)(_data)?|rfl|rdn|refl|data|cube", re.I
)
_ANCILLARY = re.compile(r"lat\w*|lon\w*|\w*(mask|quality|flag|uncert|_bnds|bounds|elev)\w*", re.I)
_NUMBER = r"\d[\d.]*A?"  # as Sentinel-2's band 8A has


def chosen(name: object, variables: Mapping[str, Variable], wanted: str | None) -> list[str]:
    def rank(key: str) -> int:
        return sum(size > 1 for size in variables[key].shape) * (variables[key].dtype.kind in "iuf")

    images = [key for key in variables if rank(key) >= 2]
    if wanted:
        found = [key for key in images if wanted.strip("/") in (key, variables[key].name)]
        # Or it names what the variables of all bands begin with.
        numbered = re.compile(rf"(.*/)?{re.escape(wanted.strip('/'))}_?{_NUMBER}")
        if not found and (bands := list(filter(numbered.fullmatch, images))):
            return sorted(bands, key=_by_number)
    else:
        found = [key for key in images if not _is_ancillary(variables[key].name)]
        found = [key for key in found if rank(key) > 2] or found
        found = [key for key in found if _OBVIOUS.fullmatch(variables[key].name)] or found
        sets = _sets_of_bands(found, variables)
        if len(sets) == 1 and (rank(sets[0][0]) == 2 or is_dated(variables[sets[0][0]])):
            if others := [variables[key].name for key in found if key not in sets[0]]:
                warn(f"{name}: {', '.join(others)} are no bands of its image, and were left out")
            return sets[0]
        if len(sets) > 1:
            starts = [re.sub(rf"_?{_NUMBER}$", "", variables[bands[0]].name) for bands in sets]
            raise InputError(
                f"{name}: has a variable for each band of {' and of '.join(starts)}; name one of "
                f"those, as in {name}:{starts[0]}"
            )
    if len(found) != 1:
        held = ", ".join(f"{key} {variables[key].shape}" for key in images[:30]) or "no image"
        problem = f"has no single image {wanted!r}" if wanted else "holds no one obvious cube"
        example = f"; name one, as in {name}:{(found or images)[0]}" if images else ""
        raise InputError(f"{name}: {problem} (it holds {held}){example}")
    return found


def _is_ancillary(name: str) -> bool:
    return bool(_ANCILLARY.fullmatch(name)) or is_geometry(name)


def _sets_of_bands(keys: list[str], variables: Mapping[str, Variable]) -> list[list[str]]:
    """Those whose names are those of bands, or differ only in a number, as Band1 and Band2 do."""
    keys = [key for key in keys if not is_quality(variables[key].name)]
    families: dict[str, list[str]] = {}
    for key in sorted(keys, key=_by_number):
        families.setdefault(re.sub(_NUMBER, "#", key), []).append(key)
    orders = {key: order for key in keys if (order := spectral_order(variables[key].name))}
    is_named = len(families) > 1 and len(orders) > 1
    sets = [sorted(orders, key=orders.__getitem__)] if is_named else families.values()
    return [one for one in sets if len(one) > 1 and len({variables[k].shape for k in one}) == 1]


def _by_number(key: str) -> tuple[list[float], str]:
    return [float(n) for n in re.findall(r"\d+\.?\d*", key)], key


def of_variables(name: str, images: Sequence[Raster], names: Sequence[str]) -> Raster:
    """The cube whose bands are these images."""
    if len(images) == 1:
        return images[0]
    cube = stacked(images)
    bands = tuple(replace(band, name=x) for band, x in zip(cube.bands, names, strict=True))
    return replace(cube, name=name, bands=bands, files=images[0].files)
