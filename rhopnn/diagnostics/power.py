"""The watts that a GPU or a Jetson draws, and its power mode, where they are reported."""

import ctypes
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from rhopnn_runtime import system
from rhopnn_runtime.cuda.hardware import driver_library, is_jetson
from rhopnn_runtime.system import system_text

# An Orin NX or Nano measures its whole input. An AGX Orin and a Thor each have three rails that add
# up to it.
_WHOLE_RAILS = (
    {"VDD_IN"},
    {"VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"},
    {"VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"},
)


class Meter(NamedTuple):
    mode: str | None = None
    watts: Callable[[], float | None] = lambda: None


def meter_for(device: str) -> Meter:
    if is_jetson():
        return Meter(_jetson_mode(), _jetson_watts)
    if device.startswith("cuda"):
        with suppress(OSError, AttributeError):  # no NVML, or one that lacks a function
            return _nvml_meter(int(device.partition(":")[2] or 0))
    return Meter()


def _jetson_mode() -> str | None:
    if not (found := re.search(r"pmode:0*(\d+)", system_text("var/lib/nvpmodel/status") or "")):
        return None
    pattern = rf"^<\s*POWER_MODEL ID={found[1]} NAME=(\S+?)\s*>"
    named = re.search(pattern, system_text("etc/nvpmodel.conf") or "", re.MULTILINE)
    return named[1] if named else f"mode {found[1]}"


def _jetson_watts() -> float | None:
    rails = {}
    for label in system.ROOT.glob("sys/bus/i2c/drivers/ina3221/*/hwmon/hwmon*/in*_label"):
        channel = label.name.removeprefix("in").removesuffix("_label")
        with suppress(OSError, ValueError):
            millivolts, milliamps = (
                float(label.with_name(f"{kind}{channel}_input").read_text())
                for kind in ("in", "curr")
            )
            rails[label.read_text().strip()] = millivolts * milliamps / 1e6
    return next((sum(map(rails.__getitem__, x)) for x in _WHOLE_RAILS if x <= set(rails)), None)


def _nvml_meter(index: int) -> Meter:
    """NVML numbers the GPUs otherwise than CUDA does, so they are matched by their bus."""
    nvml, driver = ctypes.CDLL("libnvidia-ml.so.1"), driver_library()
    device, bus, handle = ctypes.c_int(), ctypes.create_string_buffer(32), ctypes.c_void_p()
    if (
        driver is None
        or driver.cuDeviceGet(ctypes.byref(device), index)
        or driver.cuDeviceGetPCIBusId(bus, len(bus), device)
        or nvml.nvmlInit_v2()
        or nvml.nvmlDeviceGetHandleByPciBusId_v2(bus, ctypes.byref(handle))
    ):
        return Meter()

    def read(function: str) -> float | None:
        milliwatts = ctypes.c_uint()
        failed = getattr(nvml, function)(handle, ctypes.byref(milliwatts))
        return None if failed else milliwatts.value / 1e3

    limit = read("nvmlDeviceGetEnforcedPowerLimit")
    return Meter(f"limit {limit:g} W" if limit else None, lambda: read("nvmlDeviceGetPowerUsage"))
