"""A product as it is delivered: a folder, or a zip or tar archive. Either may hold archives."""

import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.image.windows import Window
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.scratch import scratch_space

_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")
_METADATA = (".xml", ".txt", ".hdr", ".dim", ".json", ".spc", ".gain")
_LARGEST_MEMBER, _LARGEST_METADATA = 20 << 30, 256 << 20
_MOST_FILES, _MOST_ARCHIVES = 20_000, 8
# What macOS, Windows and file servers add. macOS's twin of each file even has its name's ending.
_HIDDEN = re.compile(r"\.[^.].*|__MACOSX|\$RECYCLE\.BIN|@eaDir|Thumbs\.db|desktop\.ini", re.I)


def is_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVES)


def _is_hidden(name: str) -> bool:
    return any(map(_HIDDEN.fullmatch, name.split("/")))


class Delivery:
    """`names` lists the files. An inner archive counts as a folder of its name. Its files are
    unpacked when `file` asks for them, into a scratch folder that lasts as long as the rasters
    which `owning` has returned."""

    def __init__(self, path: Path, deep: bool = True) -> None:
        self.path, self._deep, self._is_folder = path, deep, path.is_dir()
        self._members: dict[str, tuple[int, Callable[[IO[bytes]], None]]] = {}
        self._folders: dict[str, Path] = {}  # where the members of each folder are unpacked
        self._archives = [] if self._is_folder else [path]
        if not self._is_folder:
            self._list(path, "")
            self.open_inner_archives()

    @cached_property
    def _scratch(self) -> "tempfile.TemporaryDirectory[str]":
        return tempfile.TemporaryDirectory(prefix="rhopnn-", ignore_cleanup_errors=True)

    @cached_property
    def _on_disk(self) -> list[str]:
        found = self.path.glob("**/*" if self._deep else "*") if self._is_folder else iter(())
        files = filter(Path.is_file, islice(found, _MOST_FILES))
        names = (file.relative_to(self.path).as_posix() for file in files)
        return [name for name in names if not _is_hidden(name)]

    @cached_property
    def names(self) -> list[str]:
        return sorted([*self._on_disk, *self._members])

    def open_inner_archives(self) -> None:
        if len(inner := list(filter(is_archive, self.names))) > _MOST_ARCHIVES:
            raise InputError(f"{self.path}: holds {len(inner)} archives; name one product's")
        for name in inner:
            self._list(self.file(name), f"{name}/")
            self._archives += [self.path / name] * self._is_folder
        del self.names

    def matching(self, prefix: str, rest: str) -> list[str]:
        """The names that are `prefix` and then match the pattern `rest`, in either case."""
        return list(
            filter(re.compile(f"{re.escape(prefix)}(?:{rest})", re.I).fullmatch, self.names)
        )

    def ending(self, *endings: str) -> list[str]:
        return [name for name in self.names if name.lower().endswith(endings)]

    def _list(self, path: Path, prefix: str) -> None:
        def note(stored: str, size: int, unpack: Callable[..., None]) -> None:
            name = PurePosixPath(stored.replace("\\", "/")).as_posix()
            if not _is_hidden(name):
                self._members[prefix + name] = size, partial(unpack, path, stored)

        with reading(self.path, "an archive"):
            if path.suffix.lower() == ".zip":
                with zipfile.ZipFile(path) as archive:
                    for entry in archive.infolist():
                        if not entry.is_dir():
                            note(entry.filename, entry.file_size, _from_zip)
                return
            with tarfile.open(path) as bundle:
                for member in bundle:
                    if path.suffix.lower() != ".tar":  # only unpacking it leads to the next
                        self._check_size(member.name, member.size)
                    if member.isfile():
                        note(member.name, member.size, _from_tar)

    def _check_size(self, name: str, size: int) -> None:
        if name.lower().endswith(_METADATA) and size > _LARGEST_METADATA:
            raise InputError(
                f"{self.path}: {name} is too large for a product's metadata: it would unpack to "
                "more than the limit of 256 MiB; get a fresh copy"
            )
        if size > _LARGEST_MEMBER:
            raise InputError(
                f"{self.path}: would unpack to more than the limit of 20 GiB; unpack it yourself"
            )

    def file(self, name: str) -> Path:
        if self._is_folder and name not in self._members:
            return self.path / name
        (size, unpack), (folder, _, base) = self._members[name], name.rpartition("/")
        if folder not in self._folders:  # numbered, so that no member can land outside
            self._folders[folder] = Path(self._scratch.name, str(len(self._folders)))
        target = self._folders[folder] / base.replace(":", "_")
        if not target.exists():
            self._check_size(name, size)
            with scratch_space(self.path):
                target.parent.mkdir(exist_ok=True)
            with scratch_space(self.path), target.open("wb") as file:
                if size and hasattr(os, "posix_fallocate"):  # a full disk then shows here
                    os.posix_fallocate(file.fileno(), 0, size)
                with reading(self.path, "an archive"):
                    unpack(file)
        return target

    def owning(self, raster: Raster) -> Raster:
        """The raster under the name that the user gave."""
        if not self._folders:
            return raster

        def read(indexes: Sequence[int], window: Window, _keep: object = self) -> np.ndarray:
            return raster.reader(indexes, window)

        unpacked = rf"{re.escape(self._scratch.name)}[/\\]\d+"
        return replace(
            raster,
            name=re.sub(unpacked, lambda _: str(self.path), raster.name),
            reader=read,
            files=tuple(self._archives),
            masks=tuple(map(self.owning, raster.masks)),
        )


def _from_zip(path: Path, name: str, target: IO[bytes]) -> None:
    with zipfile.ZipFile(path) as archive, archive.open(name) as source:
        shutil.copyfileobj(source, target, 1 << 20)


def _from_tar(path: Path, name: str, target: IO[bytes]) -> None:
    with tarfile.open(path) as archive:
        source = archive.extractfile(name)
        assert source
        shutil.copyfileobj(source, target, 1 << 20)
