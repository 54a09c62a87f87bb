"""A product as it is delivered: a folder, or a zip or tar archive, which may hold another."""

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
from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.io.scratch import scratch_space

_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")
_LARGEST_MEMBER, _MOST_FILES = 20 << 30, 20_000


def is_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVES)


class Delivery:
    """`names` lists the files. Those of an archive are unpacked when `file` asks for them, into a
    scratch folder that lasts as long as the rasters which `owning` has returned."""

    def __init__(self, path: Path, deep: bool = True) -> None:
        self.path, self._scratch, self._deep = path, None, deep
        self._members: dict[str, tuple[int, Callable[[IO[bytes]], None]]] = {}
        if not path.is_dir():
            self._scratch = tempfile.TemporaryDirectory(prefix="rhopnn-")
            self._list(path)
            for inner in list(filter(is_archive, self._members))[:4]:
                self._list(self.file(inner))

    @cached_property
    def names(self) -> list[str]:
        names = list(self._members)
        if self._scratch is None:
            found = islice(self.path.glob("**/*" if self._deep else "*"), _MOST_FILES)
            names = [file.relative_to(self.path).as_posix() for file in found if file.is_file()]
        # macOS adds a hidden twin of each file.
        return sorted(name for name in names if PurePosixPath(name).name[:1] != ".")

    def matching(self, prefix: str, rest: str) -> list[str]:
        """The names that are `prefix` and then match the pattern `rest`, in either case."""
        return list(
            filter(re.compile(f"{re.escape(prefix)}(?:{rest})", re.I).fullmatch, self.names)
        )

    def _list(self, path: Path) -> None:
        with reading(self.path, "an archive"):
            if path.suffix.lower() == ".zip":
                with zipfile.ZipFile(path) as archive:
                    sizes = {m.filename: m.file_size for m in archive.infolist() if not m.is_dir()}
                opener = _from_zip
            else:
                with tarfile.open(path) as bundle:
                    sizes = {m.name: m.size for m in bundle if m.isfile()}
                opener = _from_tar
        self._members |= {name: (size, partial(opener, path, name)) for name, size in sizes.items()}

    def ending(self, *endings: str) -> list[str]:
        return [name for name in self.names if name.lower().endswith(endings)]

    def file(self, name: str) -> Path:
        if self._scratch is None:
            return self.path / name
        size, unpack = self._members[name]
        # Only the last part of the name is used, so that no member can land outside the folder.
        target = Path(self._scratch.name, PurePosixPath(name.replace("\\", "/")).name)
        if not target.exists():
            if size > _LARGEST_MEMBER:
                raise InputError(
                    f"{self.path}: would unpack to more than the limit of 20 GiB; "
                    "unpack it yourself"
                )
            with scratch_space(self.path), target.open("wb") as file:
                if size and hasattr(os, "posix_fallocate"):  # a full disk then shows here
                    os.posix_fallocate(file.fileno(), 0, size)
                with reading(self.path, "an archive"):
                    unpack(file)
        return target

    def owning(self, raster: Raster) -> Raster:
        """The raster under the name that the user gave."""
        if self._scratch is None:
            return raster

        def read(indexes: Sequence[int], window: Window, _keep: object = self) -> np.ndarray:
            return raster.reader(indexes, window)

        name = raster.name.replace(self._scratch.name, str(self.path))
        return replace(
            raster,
            name=name,
            reader=read,
            files=(self.path,),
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
