"""What this machine is, found without pycuda, so that it can be told even when that is broken."""

import ctypes
import os
from contextlib import suppress
from typing import Any

from rhopnn_runtime import system
from rhopnn_runtime.system import system_text

_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
# Numbers of CUdevice_attribute, in NVIDIA's cuda.h.
_ATTRIBUTES = {
    "multiprocessors": 16,
    "integrated": 18,
    "compute_mode": 20,
    "major": 75,
    "minor": 76,
}


def is_jetson() -> bool:
    return bool(system_text("etc/nv_tegra_release")) or any(
        (system.ROOT / "dev" / name).exists() for name in ("nvgpu", "nvhost-gpu")
    )


def gpu_extra() -> str:
    """The extra that holds the GPU packages for this machine."""
    return "jetson" if is_jetson() else "gpu"


def container_advice() -> str:
    if is_jetson():
        return "in a container, start it with --runtime nvidia and the groups video and render"
    return "in a container, start it with --gpus all"


def driver_library() -> ctypes.CDLL | None:
    with suppress(OSError):
        return ctypes.CDLL("libcuda.so.1")
    return None


def has_nvidia_gpu() -> bool:
    """Whether there is one that the user has not hidden, with or without a working driver."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    on_the_bus = (
        (system_text(f"{device}/vendor"), (system_text(f"{device}/class") or "")[:4])
        for device in (system.ROOT / "sys/bus/pci/devices").glob("*")
    )
    return is_jetson() or (_NVIDIA, _DISPLAY_CLASS) in on_the_bus or bool(ask_driver()["gpus"])


def ask_driver() -> dict[str, Any]:
    """The newest CUDA version that the driver supports, the result of starting it, and its GPUs."""
    found: dict[str, Any] = {"cuda_version": None, "init_status": None, "gpus": []}
    if (driver := driver_library()) is None:
        return found
    number = ctypes.c_int()
    driver.cuDriverGetVersion(ctypes.byref(number))
    found["cuda_version"] = f"{number.value // 1000}.{number.value % 1000 // 10}"
    found["init_status"] = driver.cuInit(0)
    if not (found["init_status"] or driver.cuDeviceGetCount(ctypes.byref(number))):
        found["gpus"] = [_describe_gpu(driver, index) for index in range(number.value)]
    return found


def _describe_gpu(driver: ctypes.CDLL, index: int) -> dict[str, Any]:
    device, number, memory = ctypes.c_int(), ctypes.c_int(), ctypes.c_size_t()
    name, values = ctypes.create_string_buffer(256), {}
    driver.cuDeviceGet(ctypes.byref(device), index)
    driver.cuDeviceGetName(name, len(name), device)
    driver.cuDeviceTotalMem_v2(ctypes.byref(memory), device)
    for key, attribute in _ATTRIBUTES.items():
        failed = driver.cuDeviceGetAttribute(ctypes.byref(number), attribute, device)
        values[key] = None if failed else number.value
    return {
        "name": name.value.decode(errors="replace"),
        "compute_capability": f"{values.pop('major')}.{values.pop('minor')}",
        "memory_mb": round(memory.value / 1e6),
        **values,
    }
