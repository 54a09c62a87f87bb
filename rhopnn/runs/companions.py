"""Keeps the files that described one cube from passing for those of the next under its name."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from rhopnn.runs.output import item_path, quality_path
from rhopnn_runtime.errors import InputError, warn
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.json_files import Json, read_json
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.writers.geotiff import geolocation_path

_DESCRIBING = "quality", "uncertainty", "report"  # the keys of an item's assets


def own_item(output: Path) -> Json | None:
    """The STAC item that rhopnn wrote for a cube of this name, which may be gone."""
    with suppress(OSError, InputError, LookupError, TypeError):
        item = read_json(item_path(output))
        named = Path(unquote(item["assets"]["data"]["href"])).name
        # out.tif and out.vrt would have items of one name, but out.hdr goes with out.img.
        is_this_cubes = output.name in (named, *item["assets"])
        is_anothers = not is_this_cubes and (output.parent / named).exists()
        if item["properties"]["rhopnn:provenance"] and not is_anothers:
            return item
    return None


def retire_companions(
    output: Path, in_use: Iterable[Path], overwrite: bool, has_new_item: bool = False
) -> None:
    """With `overwrite`, those that rhopnn named go. One that the user named may have another use,
    so it stays. `in_use` is the files that the new cube's run reads or writes."""
    names, item = list[object](), own_item(output)
    with suppress(InputError, TypeError):
        old = open_raster(output, "output")
        names += provenance(old).get("companions", ())
        names += [geolocation_path(output).name] * bool(provenance(old) and old.geolocation)
    with suppress(LookupError, TypeError, AttributeError):
        beside = (item or {})["assets"]
        names += [unquote(beside[key]["href"]) for key in _DESCRIBING if key in beside]
    spared = {path.resolve() for path in in_use}
    paths = [output.parent / Path(str(name)).name for name in names]
    paths += [geolocation_path(path) for path in paths if path == quality_path(output)]
    own = quality_path(output), *map(geolocation_path, (output, quality_path(output)))
    for path in dict.fromkeys([*paths, *[item_path(output)] * bool(item)]):
        if not path.is_file() or path.resolve() in spared:
            continue
        is_the_item = bool(item) and path == item_path(output)
        if is_the_item and has_new_item:
            path.unlink()  # a stop may come before the new one is written
        elif overwrite and (path in own or is_the_item):
            path.unlink()
            warn(f"{path} described the output that was replaced, and has been removed")
        elif is_the_item or path.suffix.lower() in (".tif", ".tiff", ".html"):
            warn(f"{path} describes the output that was replaced; remove it, or make it anew")
