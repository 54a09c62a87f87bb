"""`doctor`: what works on this machine, proved by running it."""

import json
import os
import platform
import signal
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from typing import Any

from rhopnn.diagnostics.machine import describe_machine
from rhopnn_runtime.options import device_name
from rhopnn_runtime.text import one_line
from rhopnn_runtime.version import VERSION

_PATIENCE = 1800  # seconds; building TensorRT's engines takes minutes
_PACKAGES = (
    "numpy", "scipy", "rasterio", "h5py", "onnx", "onnxruntime", "onnxruntime-gpu", "tensorrt",
    "pycuda", "torch", "matplotlib", "jinja2", "distributed",
)  # fmt: skip


def doctor(*, device: str | None = None) -> dict[str, Any]:
    """Finds out which back ends work on this machine, by running each against a reference.

    The checks run in other processes, so a library that crashes only fails its own.

    Args:
        device: The GPU to check, as in "cuda:1". A back end must then work on it. Default: the
            first GPU, if there is one, and the CPU.

    Returns:
        A dict of "versions", "checks" and "ok". Each check's "status" is "ok", "unavailable" or
        "failed". "ok" is true when some back end works and none computes wrongly or crashes.
        "system" and "nvidia" describe the machine, for a bug report.

    Raises:
        InputError: `device` is not the name of a device.

    Example:
        assert rhopnn.doctor()["ok"]
    """
    report: dict[str, Any] = {
        "versions": {"gdal": None} | versions(),
        "checks": [],
        **describe_machine(),
    }
    for found in _findings(device_name(device)):
        report["checks"] += found.pop("checks", [])
        for section, items in found.items():
            report[section] |= items
    place = "cuda" if device_name(device).startswith("cuda") else ""
    statuses = {
        check["status"]
        for check in report["checks"]
        if check["name"] != "kernels" and check["device"].startswith(place)
    }
    failed = any(check["status"] == "failed" for check in report["checks"])
    return {"ok": "ok" in statuses and not failed, **report}


def _findings(device: str) -> Iterator[dict[str, Any]]:
    """After a crash, a new process goes on with the next step."""
    done = 0
    while True:
        lines, death = _run_checks(device, done)
        yield from (line["found"] for line in lines if "found" in line)
        done += sum("begun" in line for line in lines)
        last = lines[-1] if lines else {}
        if "ended" in last:
            return
        check = last.get("begun", {"name": "libraries", "device": "cpu", "precision": "-"})
        yield {"checks": [check | {"status": "failed", "detail": death}]}
        if not lines:
            return


def _run_checks(device: str, skipped: int) -> tuple[list[dict[str, Any]], str]:
    """What the process printed, and how it ended."""
    command = [sys.executable, "-m", "rhopnn.diagnostics.doctor_checks", device, str(skipped)]
    folders = filter(None, [os.environ.get("PYTHONPATH"), *sys.path])
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(folders), "PYTHONSAFEPATH": "1"}
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=variables, timeout=_PATIENCE
        )
        printed, errors, code = done.stdout, done.stderr, done.returncode
        how = f"crashed ({signal.strsignal(-code)})" if code < 0 else f"ended with exit code {code}"
    except subprocess.TimeoutExpired as late:
        printed, errors, how = late.stdout or b"", late.stderr or b"", "hung"
    lines = [
        json.loads(x) for x in printed.splitlines() if x.startswith(b'{"') and x.endswith(b"}")
    ]
    last_words = errors.decode(errors="replace").strip().splitlines()[-1:]
    return lines, one_line(": ".join([f"its process {how}", *last_words]))


def versions() -> dict[str, str | None]:
    own: dict[str, str | None] = {"rhopnn": VERSION, "python": platform.python_version()}
    return own | {name: _version(name) for name in _PACKAGES}


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
