"""From files, folders, globs and manifests to a list of scenes with distinct output names."""

import csv
import glob
import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from rhopnn.runs.choices import PathLike
from rhopnn_runtime.errors import InputError
from rhopnn_scenes.decoding import decode
from rhopnn_scenes.io.remote import is_remote

_WHOLE_SCENES = (".he5", ".zip", ".mat")  # the formats that hold their own PAN
_MANIFESTS = (".csv", ".tsv", ".txt")
_LARGEST_MANIFEST = 16 << 20


class Pair(NamedTuple):
    hs: Path
    pans: tuple[Path, ...] = ()  # the files of its guide


def find_scenes(inputs: Sequence[PathLike], folder: Path, suffix: str = ".tif") -> dict[Path, Pair]:
    """By output path. A scene that is named twice runs once."""
    pairs = list(dict.fromkeys(pair for item in inputs for pair in _expand(item)))

    def name(pair: Pair) -> str:  # as a file system that ignores case would see it
        return unicodedata.normalize("NFC", pair.hs.stem).casefold()

    uses, scenes = Counter(map(name, pairs)), {}
    for pair in pairs:
        # From the paths and not from their order, so that a rerun finds the same names.
        mark = hashlib.sha256(
            os.fsencode("|".join(map(str, (pair.hs, *(pair.pans or [None])))))
        ).hexdigest()[:8]
        stem = pair.hs.stem if uses[name(pair)] == 1 else f"{pair.hs.stem}-{mark}"
        scenes[folder / f"{stem}{suffix}"] = pair
    return scenes


def _local(name: str) -> str:
    if is_remote(name):
        raise InputError(f"{name}: batch takes only local files; download it, or run sharpen on it")
    return name


def _absolute(path: Path) -> Path:
    return path.parent.resolve() / path.name  # a linked file keeps the link's name


def _expand(item: PathLike) -> Iterator[Pair]:
    paths = [Path(_local(os.fspath(item)))]
    if not paths[0].exists() and re.search(r"[*?[]", os.fspath(item)):
        paths = sorted(map(Path, glob.glob(os.fspath(item), recursive=True)))  # noqa: PTH207
        if not paths:
            raise InputError(f"{item}: matches no file; check the pattern")
    for path in paths:
        if path.is_dir():
            found = [
                p
                for p in sorted(path.iterdir())
                if p.suffix.lower() in _WHOLE_SCENES and p.name[0] != "."
            ]
            if not found:
                raise InputError(
                    f"{path}: holds no .he5, .zip or .mat scene; list pairs in a manifest"
                )
            yield from (Pair(_absolute(scene)) for scene in found)
        elif path.suffix.lower() in _MANIFESTS:
            yield from read_manifest(path)
        else:
            yield Pair(_absolute(path))  # if it is missing, that scene fails and the rest go on


def read_manifest(path: Path) -> list[Pair]:
    """A table with a column `hs`, and a column `pan` for each file of the guide. Relative paths
    start at the manifest's folder."""
    if not path.is_file() or path.stat().st_size > _LARGEST_MANIFEST:
        raise InputError(f"{path}: no such manifest, or larger than 16 MiB; check the path")
    rows, columns = _table(path, decode(path.read_bytes(), path).replace("\0", ""))
    pairs = []
    for line, cells in rows:
        if not any(cells) or cells[0].startswith("#") or [c.lower() for c in cells] == columns:
            continue
        row = dict(zip(columns, cells, strict=False))
        if any(cells[len(columns) :]) or not row.get("hs"):
            raise InputError(f"{path}, line {line}: expected {', '.join(columns)}; quote odd paths")
        pans = (cell for name, cell in zip(columns, cells, strict=False) if name == "pan" and cell)
        pairs.append(Pair(_locate(path, row["hs"]), tuple(_locate(path, pan) for pan in pans)))
    if not pairs:
        raise InputError(f"{path}: lists no scenes; add a line for each")
    return pairs


def _table(path: Path, text: str) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """The rows under the header, and its column names. The header shows which separator is used."""
    readings = []
    for separator in ",;\t|":
        reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(
                f"{path}, line {reader.line_num}: {error}; save it again as CSV"
            ) from error
        for index, (_, cells) in enumerate(rows):
            if "hs" in (columns := [cell.lower() for cell in cells]):
                readings.append((rows[index + 1 :], columns))
                break
    if not readings:
        raise InputError(f"{path}: a manifest needs a header line with the columns hs and pan")
    rows, columns = max(readings, key=lambda reading: len(reading[1]))
    if columns.count("hs") > 1:
        raise InputError(f"{path}: the header names the column hs twice; delete one")
    return rows, columns


def _locate(manifest: Path, text: str) -> Path:
    """As written if that exists, or else as Windows or macOS may have spelled it."""
    slashed = _local(text).replace("\\", "/").replace("\xa0", " ")
    spellings = text, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))
    paths = [manifest.parent / os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111
    return _absolute(next(filter(os.path.exists, paths), paths[0]))
