"""`doctor`: what works on this machine, proved by running it."""

import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import rasterio

from rhopnn.api.machine import describe_machine
from rhopnn.pipeline.backends import CANDIDATES, Candidate, SelfCheckError, gpu_index, start
from rhopnn.pipeline.request import device_name
from rhopnn.version import VERSION
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.self_check import check_kernels
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.text import one_line

_PACKAGES = (
    "numpy", "scipy", "rasterio", "h5py", "onnx", "onnxruntime", "onnxruntime-gpu", "tensorrt",
    "pycuda", "torch", "matplotlib", "jinja2", "distributed",
)  # fmt: skip


def doctor(*, device: str | None = None) -> dict[str, Any]:
    """Finds out which back ends work on this machine, by running each against a reference.

    Args:
        device: The GPU to check, as in "cuda:1". Default: the first.

    Returns:
        A dict of "versions", "checks" and "ok". Each check's "status" is "ok", "unavailable" or
        "failed". "ok" is true when some back end works and none computes wrongly. "system" and
        "nvidia" describe the machine, for a bug report.

    Raises:
        InputError: `device` is not the name of a device.

    Example:
        assert rhopnn.doctor()["ok"]
    """
    device = device_name(device)
    checks = [
        _check(
            candidate.name,
            candidate.device,
            precision,
            partial(_backend, candidate, device, precision),
        )
        for candidate in CANDIDATES
        for precision in candidate.precisions
        if precision != "auto"
    ]
    usable = any(check["status"] == "ok" for check in checks)
    checks.append(_check("kernels", "cuda", "float32", partial(_kernels, gpu_index(device))))
    versions = {
        "rhopnn": VERSION,
        "python": platform.python_version(),
        "gdal": rasterio.__gdal_version__,
    }
    return {
        "ok": usable and all(check["status"] != "failed" for check in checks),
        "versions": versions | {name: _version(name) for name in _PACKAGES},
        "checks": checks,
        **describe_machine(),
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _check(name: str, device: str, precision: str, run: Callable[[], str]) -> dict[str, str]:
    try:
        status, detail = "ok", run()
    except Exception as error:  # one broken library must not hide the state of the rest
        absent = isinstance(error, UnavailableError) and not isinstance(error, SelfCheckError)
        status, detail = "unavailable" if absent else "failed", one_line(error)
    return {
        "name": name,
        "device": device,
        "precision": precision,
        "status": status,
        "detail": detail,
    }


def _backend(candidate: Candidate, device: str, precision: str) -> str:
    backend, error = start(candidate, device, precision)
    backend.close()
    return f"self-check error {error:.1e}, tiles of {backend.tile_size}"


def _kernels(index: int) -> str:
    gpu = Gpu(index)
    with gpu.current():
        gpu.compile()
        try:
            return f"self-check error {check_kernels(gpu):.1e} on {gpu.describe()}"
        except UnavailableError as error:
            raise SelfCheckError(str(error)) from error
        finally:
            gpu.release()
