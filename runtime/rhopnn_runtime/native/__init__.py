"""Loads the compiled CPU kernels, in the best build that this CPU can run."""

import ctypes
import importlib.util
import os
import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from rhopnn_runtime.errors import UnavailableError

# OpenMP's threads, ours and torch's, would otherwise spin while they wait, and starve any other
# work on the machine. It reads this when it is first loaded.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

BUILDS = ("baseline", "avx2", "avx512")

_POINTER, _INT, _FLOAT = ctypes.c_void_p, ctypes.c_int, ctypes.c_float


class View(ctypes.Structure):
    """A 2-D array, or a window of one, as View in simd.hpp. It keeps the array alive."""

    _fields_ = (("first", _POINTER), ("pitch", ctypes.c_ssize_t))

    def __init__(self, array: np.ndarray | None) -> None:
        if array is None:
            return
        if not _has_plain_rows(array):
            raise ValueError(f"an array with the strides {array.strides} has no plain rows")
        super().__init__(array.ctypes.data, array.strides[0] // array.itemsize)
        self._array = array


def _has_plain_rows(array: np.ndarray) -> bool:
    return array.flags.aligned and (array.strides[1] == array.itemsize or array.shape[1] == 1)


def floats(image: np.ndarray) -> View:
    """An image to read as float32, which is copied only if it has to be."""
    plain = image.dtype == np.float32 and _has_plain_rows(image)
    return View(image if plain else np.array(image, np.float32, order="C"))


class Stack(ctypes.Structure):
    """Float32 images of one size, as Stack in simd.hpp. A single image serves for any count. It
    keeps the array alive, and copies one whose rows are not plain."""

    _fields_ = (("first", _POINTER), ("plane", ctypes.c_ssize_t), ("pitch", ctypes.c_ssize_t))

    def __init__(self, images: np.ndarray | None) -> None:
        if images is None:
            return
        if images.dtype != np.float32 or images.strides[2] != 4:
            images = np.ascontiguousarray(images, np.float32)
        plane, pitch, _ = images.strides
        super().__init__(images.ctypes.data, plane // 4 * (len(images) > 1), pitch // 4)
        self._images = images


class Plan:
    """One axis of a filter, in the form that filter.cpp multiplies by."""

    def __init__(self, starts: np.ndarray, weights: np.ndarray, vertical: bool) -> None:
        self._arrays, code = (starts, weights), library()
        self.handle = self._as_parameter_ = _POINTER(
            code.rhopnn_plan_new(
                starts.ctypes.data, weights.ctypes.data, weights.shape[1], len(starts), vertical
            )
        )
        weakref.finalize(self, code.rhopnn_plan_free, self.handle)


# Band in bands.cpp. There are hundreds, so NumPy fills them in.
BAND = np.dtype(
    [
        ("rest", np.intp, 2),
        ("lowest", np.intp, 2),
        ("mixing", np.intp),
        ("pixels", np.intp),
        ("floor", "f4"),
    ],
    align=True,
)


class Column(ctypes.Structure):
    """The arguments of bands.cpp."""

    _fields_ = (
        ("bands", _POINTER),
        ("components", ctypes.POINTER(View)),
        *(
            (n, _POINTER)
            for n in ("across", "starts", "nearest_rows", "nearest_columns", "weights")
        ),
        ("hidden", View),
        ("encoding", _POINTER),
        ("row_bytes", ctypes.c_ssize_t),
        *((name, _INT) for name in ("band_count", "count", "taps", "height", "left", "width")),
        *((name, _INT) for name in ("type", "pixel_bytes")),
    )


def side_by_side(views: Sequence[View]) -> ctypes.Array[View]:
    """A C array of views. The caller keeps `views` alive while it is in use."""
    return (View * len(views))(*views)


_SIGNATURES = {
    "cpu_level": (_INT, []),
    "network_new": (_POINTER, []),
    "network_free": (None, [_POINTER]),
    "network_load": (None, [_POINTER] * 7),
    "network_run": (None, [_POINTER] * 3 + [_INT, _INT, _POINTER]),
    "correlation": (None, [View] * 3 + [_INT] * 3 + [_FLOAT] * 4 + [_INT, View]),
    "filter": (None, [View, _POINTER, _POINTER, View, View]),
    "gather_terms": (None, [View, _INT, _INT, View, View, _POINTER, _INT, _INT, View]),
    "curve": (None, [_POINTER, _INT, _POINTER, _INT, _INT, _INT, View]),
    "plan_new": (_POINTER, [_POINTER] * 2 + [_INT] * 3),
    "plan_free": (None, [_POINTER]),
    "add_weighted": (None, [_POINTER] * 2 + [_INT] * 3 + [View]),
    "render_tile": (None, [_POINTER]),
    "render_bands": (None, [ctypes.POINTER(Column)]),
    "filter_stack": (None, [Stack, _INT, _POINTER, _POINTER, Stack, Stack, _FLOAT, Stack]),
    "mix": (None, [Stack, _INT, _POINTER, _INT, Stack, _FLOAT, _INT, _INT, Stack]),
    "boost": (None, [Stack] * 3 + [_INT, _POINTER, _FLOAT, _INT, _INT, Stack]),
    "sizes": (None, [Stack, _INT, Stack, _INT, _INT, _POINTER]),
    "displace": (None, [Stack, _INT, _INT, _INT, _POINTER, _POINTER, _INT, _INT, Stack]),
    "take_lines": (None, [_POINTER, _POINTER, _INT, _FLOAT, _INT, _INT, _INT, Stack, _POINTER]),
    "middle_new": (_POINTER, []),
    "middle_free": (None, [_POINTER]),
    "middle_forward": (None, [_POINTER] * 2 + [_INT] * 3 + [_POINTER] * 2),
    "middle_backward": (None, [_POINTER] * 4),
}


@cache
def is_built() -> bool:
    try:
        return bool(library())
    except UnavailableError:
        return False


def runnable_builds() -> tuple[str, ...]:
    """The builds that exist and that this CPU can run, the fastest last."""
    loaded = {}
    for build in BUILDS:
        with suppress(UnavailableError):
            loaded[build] = _load(build)
    # Every build can be asked, since loading and this call use baseline instructions only.
    return tuple(b for b, code in loaded.items() if BUILDS.index(b) <= code.rhopnn_cpu_level())


@cache
def library(build: str | None = None) -> ctypes.CDLL:
    # Where none runs, loading the baseline raises the error that says why.
    return _load(build or (runnable_builds() or BUILDS[:1])[-1])


def _load(build: str) -> ctypes.CDLL:
    spec = importlib.util.find_spec(f"{__name__}._{build}")
    if spec is None:
        raise UnavailableError(
            "the CPU kernels were not compiled; "
            + (
                "install the wheel that `make windows-wheel` builds"
                if os.name == "nt"
                else "install a C++17 compiler and reinstall rhopnn"
            )
        )
    try:
        loaded = ctypes.CDLL(spec.origin)
    except OSError as error:
        raise UnavailableError(f"the CPU kernels do not load ({error})") from error
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(loaded, f"rhopnn_{name}", None)
        if function is None:  # an editable install that was updated
            raise UnavailableError("the CPU kernels are out of date; reinstall rhopnn")
        function.restype, function.argtypes = result, arguments
    return loaded
