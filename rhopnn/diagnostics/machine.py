"""Describes this machine for `doctor`, with all that a bug report needs and nothing private."""

import os
import platform
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from rhopnn_runtime.cuda.compiling import find_nvcc
from rhopnn_runtime.cuda.hardware import ask_driver, is_jetson
from rhopnn_runtime.files.cache import cache_folder
from rhopnn_runtime.system import ROOT, available_memory, system_text, usable_threads

_VARIABLES = (
    "CUDA_VISIBLE_DEVICES", "NVIDIA_VISIBLE_DEVICES", "NVIDIA_DRIVER_CAPABILITIES", "CUDA_HOME",
    "LD_LIBRARY_PATH", "OMP_NUM_THREADS", "RHOPNN_CACHE_DIR", "TMPDIR",
)  # fmt: skip


def describe_machine() -> dict[str, Any]:
    """What can be told without loading any library. The functions below it fill in the rest."""
    return {
        "system": {
            "platform": platform.platform(),
            "os": _found(r'PRETTY_NAME="?([^"\n]*)', "etc/os-release"),
            "cpu": _found(r"model name\s*: (.*)", "proc/cpuinfo") or platform.machine(),
            "threads": usable_threads(),
            "available_memory_mb": round((available_memory() or 0) / 1e6) or None,
            "native_builds": [],
            "container": any(
                (ROOT / name).exists() for name in (".dockerenv", "run/.containerenv")
            ),
            "groups": _groups(),
            "cache_writable": _is_writable(cache_folder()),
            "scratch_writable": _has_scratch_folder(),
            "environment": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
        },
        "nvidia": {
            "driver": _found(r"(\d{3}\.\d+(?:\.\d+)?)", "proc/driver/nvidia/version"),
            **dict.fromkeys(("cuda_version", "init_status")),
            "gpus": [],
            "jetson": (system_text("proc/device-tree/model") or "yes") if is_jetson() else None,
            "l4t": _found(r"(.*)", "etc/nv_tegra_release"),
            **dict.fromkeys(("nvcc", "tensorrt", "onnxruntime_providers", "torch_cuda")),
        },
    }


def describe_native_code() -> dict[str, Any]:
    from rhopnn_runtime import native

    return {"native_builds": list(native.runnable_builds())}


def describe_driver() -> dict[str, Any]:
    return {**ask_driver(), "nvcc": _nvcc_version()}


def _found(pattern: str, file: str) -> str | None:
    match = re.search(pattern, system_text(file) or "")
    return (match[1] or None) if match else None


def _groups() -> list[str]:
    """Those of the groups that guard a GPU's device files which this process is in."""
    if sys.platform == "win32":
        return []
    import grp

    own = {os.getegid(), *os.getgroups()}
    return [
        g.gr_name for g in grp.getgrall() if g.gr_name in ("video", "render") and g.gr_gid in own
    ]


def _is_writable(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    return existing.is_dir() and os.access(existing, os.W_OK)


def _has_scratch_folder() -> bool:
    with suppress(OSError):
        return bool(tempfile.gettempdir())
    return False


def _nvcc_version() -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        if nvcc := find_nvcc():
            text = subprocess.check_output([nvcc, "--version"], text=True, timeout=30)
            return next(iter(re.findall(r"V(\d[\d.]+)", text)), None)
    return None


def describe_libraries() -> dict[str, Any]:
    """What the checks have imported. JetPack's TensorRT, for one, is unknown to pip."""
    trt, ort, torch = map(sys.modules.get, ("tensorrt", "onnxruntime", "torch"))
    found = {
        "tensorrt": trt and trt.__version__,
        "onnxruntime_providers": ort and ort.get_available_providers(),
        "torch_cuda": torch and torch.version.cuda,
    }
    return {name: value for name, value in found.items() if value}
