"""Compiles the CUDA kernels for the GPU at hand, once for each kind of GPU and driver.

`python -m rhopnn_runtime.cuda.compiling` compiles them ahead of time instead, into the package, for
every GPU that nvcc knows. No compiler is needed after that.
"""

import hashlib
import importlib
import os
import shutil
import subprocess
import tempfile
from importlib.resources import files
from pathlib import Path

from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.files.cache import cached
from rhopnn_runtime.text import one_line

_SOURCES = ("correlation.cu", "raster.cu", "stream.cu")
_USUAL_NVCC = Path("/usr/local/cuda/bin/nvcc")  # JetPack leaves it off PATH
_BUILT = Path(__file__).with_name("built")
_OLDEST = 70  # Volta


def find_nvcc() -> str | None:
    return shutil.which("nvcc") or (str(_USUAL_NVCC) if _USUAL_NVCC.is_file() else None)


def _source() -> str:
    return "\n".join((files(__package__) / name).read_text() for name in _SOURCES)


def _built(kind: str) -> Path:
    """The name holds a digest of the source, so that code from another version is never used."""
    return _BUILT / f"{hashlib.sha256(_source().encode()).hexdigest()[:16]}.{kind}"


def kernel_image(architecture: str, driver_version: int) -> bytes:
    """With a filled cache, this needs neither nvcc nor any folder to write in."""
    if (cubin := _built(f"{architecture}.cubin")).is_file():
        return cubin.read_bytes()
    if (ptx := _built("ptx")).is_file():  # the driver compiles it, for a GPU that is newer still
        return ptx.read_bytes() + b"\0"
    source = _source()
    key = f"{architecture}|{driver_version}|{source}".encode()
    return cached(f"kernels-{architecture}.cubin", key, lambda: _compile(source, architecture))


def compile_ahead() -> None:
    if (nvcc := find_nvcc()) is None:
        raise UnavailableError("the CUDA kernels need the CUDA toolkit; put its nvcc on PATH")
    listed = subprocess.check_output([nvcc, "--list-gpu-code"], text=True).split()
    numbers = sorted(int(x[3:]) for x in listed if x[3:].isdecimal() and int(x[3:]) >= _OLDEST)
    targets = {f"sm_{n}.cubin": ("-cubin", f"-arch=sm_{n}") for n in numbers}
    _BUILT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "kernels.cu")).write_text(_source())
        for kind, flags in (targets | {"ptx": ("-ptx", f"-arch=compute_{numbers[0]}")}).items():
            subprocess.run([nvcc, "-std=c++17", *flags, "-o", _built(kind), source], check=True)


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


if __name__ == "__main__":
    compile_ahead()
