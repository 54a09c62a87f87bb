"""Which of a file's or a Dataset's variables are its cube: one, or else one for each band."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.image.raster import Raster, stacked
from rhopnn_scenes.io.band_names import is_quality, spectral_order
from rhopnn_scenes.io.readers.labelled.variables import Variable

_OBVIOUS = re.compile(
    r"(surface_|toa_)?(reflectance|radiance)(_data)?|rfl|rdn|refl|data|cube", re.I
)
_ANCILLARY = re.compile(r"lat\w*|lon\w*|\w*(mask|quality|flag|uncert|_bnds|bounds|elev)\w*", re.I)
_TIME = re.compile(r"t|time|date", re.I)
_NUMBER = r"\d[\d.]*A?"  # as Sentinel-2's band 8A has


def chosen(name: object, variables: Mapping[str, Variable], wanted: str | None) -> list[str]:
    def rank(key: str) -> int:
        return sum(size > 1 for size in variables[key].shape) * (variables[key].dtype.kind in "iuf")

    images = [key for key in variables if rank(key) >= 2]
    if wanted:
        found = [key for key in images if wanted.strip("/") in (key, variables[key].name)]
        # Or it names what the variables of all bands begin with.
        numbered = re.compile(rf"{re.escape(wanted)}_?{_NUMBER}")
        if not found and (bands := [k for k in images if numbered.fullmatch(variables[k].name)]):
            return sorted(bands, key=_by_number)
    else:
        found = [key for key in images if not _ANCILLARY.fullmatch(variables[key].name)]
        found = [key for key in found if rank(key) > 2] or found
        found = [key for key in found if _OBVIOUS.fullmatch(variables[key].name)] or found
        if len(bands := _bands_among(found, variables)) > 1:
            _check_one_date(name, variables[bands[0]])
            if rank(bands[0]) == 2:
                if others := [variables[key].name for key in found if key not in bands]:
                    warn(
                        f"{name}: {', '.join(others)} are no bands of its image, and were left out"
                    )
                return bands
    if len(found) != 1:
        held = ", ".join(f"{key} {variables[key].shape}" for key in images[:30]) or "no image"
        problem = f"has no single image {wanted!r}" if wanted else "holds no one obvious cube"
        example = f"; name one, as in {name}:{(found or images)[0]}" if images else ""
        raise InputError(f"{name}: {problem} (it holds {held}){example}")
    return found


def _bands_among(keys: list[str], variables: Mapping[str, Variable]) -> list[str]:
    """Those whose names differ only in a number, as Band1 and Band2 do, or are those of bands."""
    keys = [key for key in keys if not is_quality(variables[key].name)]
    if len({re.sub(_NUMBER, "#", key) for key in keys}) == 1:
        bands = sorted(keys, key=_by_number)
    else:
        orders = {key: order for key in keys if (order := spectral_order(variables[key].name))}
        bands = sorted(orders, key=orders.__getitem__)
    return bands if len({variables[key].shape for key in bands}) == 1 else []


def _by_number(key: str) -> tuple[list[float], str]:
    return [float(n) for n in re.findall(r"\d+\.?\d*", key)], key


def _check_one_date(name: object, band: Variable) -> None:
    for dim, size in zip(band.dims, band.shape, strict=True):
        if size > 1 and _TIME.fullmatch(dim):
            raise InputError(f"{name}: holds {size} dates; select one, or reduce over {dim}")


def of_variables(name: str, images: Sequence[Raster], names: Sequence[str]) -> Raster:
    """The cube whose bands are these images."""
    if len(images) == 1:
        return images[0]
    cube = stacked(images)
    bands = tuple(replace(band, name=x) for band, x in zip(cube.bands, names, strict=True))
    return replace(cube, name=name, bands=bands, files=images[0].files)
