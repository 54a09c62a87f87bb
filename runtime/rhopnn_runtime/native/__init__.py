"""Loads the compiled CPU kernels, in the best build that this CPU can run."""

import ctypes
import importlib.util
from functools import cache

from rhopnn_runtime.errors import UnavailableError

BUILDS = ("baseline", "avx2", "avx512")

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_SIGNATURES = {
    "cpu_level": (_INT, []),
    "network_new": (_POINTER, []),
    "network_free": (None, [_POINTER]),
    "network_load": (None, [_POINTER] * 7),
    "network_run": (None, [_POINTER] * 3 + [_INT, _INT, _POINTER]),
    "correlation": (None, [_POINTER] * 3 + [_INT] * 3 + [ctypes.c_float] * 5 + [_POINTER]),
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
    return BUILDS[: library("baseline").rhopnn_cpu_level() + 1]


@cache
def library(build: str | None = None) -> ctypes.CDLL:
    spec = importlib.util.find_spec(f"{__name__}._{build or runnable_builds()[-1]}")
    if spec is None:
        raise UnavailableError(
            "the FFT convolution was not compiled; install a C++17 compiler and reinstall rhopnn"
        )
    try:
        loaded = ctypes.CDLL(spec.origin)
    except OSError as error:
        raise UnavailableError(f"the FFT convolution does not load ({error})") from error
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(loaded, f"rhopnn_{name}")
        function.restype, function.argtypes = result, arguments
    return loaded
