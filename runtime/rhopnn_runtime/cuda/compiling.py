"""Compiles the CUDA kernels for the GPU at hand, once for each kind of GPU and driver."""

import importlib
import os
import shutil
import tempfile
from importlib.resources import files
from pathlib import Path

from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.io.cache import cached
from rhopnn_runtime.text import one_line

_SOURCES = ("correlation.cu", "raster.cu")
_USUAL_NVCC = Path("/usr/local/cuda/bin/nvcc")  # JetPack leaves it off PATH


def find_nvcc() -> str | None:
    return shutil.which("nvcc") or (str(_USUAL_NVCC) if _USUAL_NVCC.is_file() else None)


def kernel_image(architecture: str, driver_version: int) -> bytes:
    """With a filled cache, this needs neither nvcc nor any folder to write in."""
    source = "\n".join((files(__package__) / name).read_text() for name in _SOURCES)
    key = f"{architecture}|{driver_version}|{source}".encode()
    return cached(f"kernels-{architecture}.cubin", key, lambda: _compile(source, architecture))


def _compile(source: str, architecture: str) -> bytes:
    if (nvcc := find_nvcc()) is None:
        raise UnavailableError("the CUDA kernels need the CUDA toolkit; put its nvcc on PATH")
    try:
        # Python falls back to the working folder when /tmp is read-only, and nvcc would not.
        os.environ["TMPDIR"] = tempfile.gettempdir()
    except OSError as error:
        raise UnavailableError(
            "nvcc has no folder to work in; set TMPDIR to a writable one, or fill the cache "
            "beforehand with `rhopnn doctor`"
        ) from error
    try:
        return importlib.import_module("pycuda.compiler").compile(
            source, nvcc, ["-std=c++17"], no_extern_c=True, arch=architecture, cache_dir=False
        )
    except Exception as error:  # a failed nvcc and one that cannot start share no base
        raise UnavailableError(
            f"the CUDA kernels did not compile ({one_line(error)}); check that {nvcc} supports "
            f"{architecture}, and that a C++ compiler is installed"
        ) from error
