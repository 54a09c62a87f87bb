"""The variables of a MATLAB file, v5 or v7.3."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io

from rhopnn_runtime.errors import InputError, reading

_CLASSES = {"double": "f8", "single": "f4"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class MatVariables:
    """Shapes are in MATLAB's order. A struct's fields have names such as hsi.Data, and are listed
    only `with_structs`, or if the file has no other image, since a v5 struct is loaded whole."""

    def __init__(self, path: Path, with_structs: bool = False) -> None:
        self.path, self._texts, self._fields = path, set[str](), dict[str, np.ndarray]()
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.dtypes: dict[str, np.dtype] = {}
        with reading(path, "a MATLAB file"):
            self.is_hdf5 = h5py.is_hdf5(path)
            self._list_hdf5() if self.is_hdf5 else self._list_v5(with_structs)
            if not with_structs and any(min(s[:2]) > 1 for n, s in self._listed() if "." not in n):
                self.shapes = {n: s for n, s in self.shapes.items() if "." not in n}
            self._unfold_spectra()

    def _listed(self) -> list[tuple[str, tuple[int, ...]]]:
        return [(name, shape) for name, shape in self.shapes.items() if len(shape) > 1]

    def _note(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shapes[name], self.dtypes[name] = tuple(shape), dtype.newbyteorder("=")

    def _list_hdf5(self) -> None:
        def visit(key: str, item: h5py.HLObject) -> None:
            name, kind = key.replace("/", "."), item.attrs.get("MATLAB_class")
            if not isinstance(item, h5py.Dataset) or key.startswith("#"):
                return
            if kind == b"char":
                self._texts.add(name)
            elif item.dtype.kind in "iuf" and (name == "bbl" or kind != b"logical"):
                self._note(name, item.shape[::-1], item.dtype)

        with h5py.File(self.path) as file:
            file.visititems(visit)

    def _list_v5(self, with_structs: bool) -> None:
        self._check_complete()
        listed = io.whosmat(self.path)
        self._texts = {name for name, _, kind in listed if kind == "char"}
        for name, shape, kind in listed:
            if kind in _CLASSES or name == "bbl":
                self._note(name, shape, np.dtype(_CLASSES.get(kind, "u1")))
        structs = [name for name, _, kind in listed if kind == "struct"]
        if structs and (with_structs or not any(min(s[:2]) > 1 for _, s in self._listed())):
            loaded = io.loadmat(self.path, variable_names=structs)
            self._fields = {key: x for name in structs for key, x in _leaves(name, loaded[name])}
        for name, value in self._fields.items():
            self._note(name, value.shape, value.dtype)

    def _unfold_spectra(self) -> None:
        """Data sets for unmixing have a table of bands and pixels, with the image's size apart."""
        self._tables: dict[str, int] = {}  # the axis of each one's bands
        if all(np.prod(self.shapes.get(name, 0)) == 1 for name in ("nRow", "nCol")):
            rows, columns = (int(self.load(name).item()) for name in ("nRow", "nCol"))
            for name, shape in self._listed():
                if len(shape) == 2 and rows * columns in shape and min(shape) > 1:
                    self._tables[name] = axis = 1 - shape.index(rows * columns)
                    self.shapes[name] = rows, columns, shape[axis]

    def is_read_in_parts(self, name: str) -> bool:
        return self.is_hdf5 and len(self.shapes[name]) == 3 and name not in self._tables

    def _check_complete(self) -> None:
        """scipy lists a cut file without complaint, and the lost variables just seem absent."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            mark, position = file.read(128)[126:], 128
            while mark in (b"IM", b"MI") and position < size:
                file.seek(position + 4)
                position += 8 + int.from_bytes(file.read(4), "little" if mark == b"IM" else "big")
        if position > size:
            raise ValueError("the file ends in the middle of a variable")

    def load(self, name: str) -> np.ndarray:
        with reading(self.path, "a MATLAB file"):
            if self.is_hdf5:
                with h5py.File(self.path) as file:
                    value = file[name.replace(".", "/")][()].T
            elif (value := self._fields.get(name)) is None:
                value = io.loadmat(self.path, variable_names=[name])[name]
        if value.dtype.kind == "c":
            raise InputError(f"{self.path}: {name} holds complex values; save real ones")
        if name in self._tables:  # MATLAB counts pixels down the columns
            return np.moveaxis(value, self._tables[name], 1).reshape(self.shapes[name], order="F")
        return value

    def text(self, name: str) -> str:
        if name not in self._texts:
            return ""
        value = self.load(name)
        if self.is_hdf5:
            return value.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return "".join(value)

    def lines(self, name: str, count: int) -> list[str]:
        lines = self.text(name).split("\n")
        return lines if len(lines) == count else [""] * count

    def vector(self, name: str | None, count: int) -> list[float] | None:
        if name is None or name not in self.shapes:
            return None
        values = self.load(name).ravel()
        if len(values) not in (0, count):
            raise InputError(
                f"{self.path}: {name} has {len(values)} values for {count} bands; "
                "save one for each band"
            )
        return values.astype(float).tolist() or None


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of numbers in a struct, however deep."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        yield name, value
