"""Finds the one item that a path names, and the files that it links to."""

from pathlib import Path
from urllib.parse import unquote, urlsplit

from rhopnn_runtime.errors import InputError, reading
from rhopnn_scenes.io.json_files import SUFFIXES, Json, read_json
from rhopnn_scenes.io.remote import is_remote


def find_item(path: Path) -> Path | None:
    """The item that a path names: itself, or the one item of a catalogue or of its folder."""
    file = path / "catalog.json" if path.is_dir() else path
    if not (file.suffix.lower() in SUFFIXES and file.is_file()):
        return None
    if "stac_version" not in read_document(file):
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
    if "properties" in (document := read_document(file)):
        return [file]
    with reading(file, "a STAC catalogue"):
        links = [x["href"] for x in document.get("links", ()) if x["rel"] in ("item", "child")]
        files = [Path(located(href, file)) for href in links] if depth else []
    return [item for one in files if one.is_file() for item in _items_of(one, seen, depth - 1)]


def read_document(path: Path) -> Json:
    """A saved search that found one item is that item."""
    document = read_json(path)
    if isinstance(found := document.get("features"), list):
        items = [one for one in found if isinstance(one, dict) and "stac_version" in one]
        if len(items) > 1:
            raise InputError(f"{path}: holds {len(items)} items; save one of them by itself")
        document = items[0] if items else document
    return document


def located(href: str, beside: Path) -> str:
    if is_remote(href):
        return href
    if href.startswith("file:"):
        from urllib.request import url2pathname  # slow to import

        return url2pathname(urlsplit(href).path)
    paths = [beside.parent / spelling for spelling in (href, unquote(href))]
    return str(next(filter(Path.exists, paths), paths[0]))
