"""The cores and the memory that this process may use, within a container's limits too."""

import ctypes
import math
import mmap
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from rhopnn_runtime import win32

ROOT = Path("/")


def system_text(name: str) -> str | None:
    try:
        return (ROOT / name).read_text(errors="replace").strip("\0 \n")
    except OSError:
        return None


def _number(name: str, pattern: str = r"\A(\d+)") -> int | None:
    found = re.search(pattern, system_text(name) or "", re.M)
    return int(found[1]) if found else None


def _control_groups(controller: str) -> Iterator[str]:
    """The folders of this process's cgroup and of all above it, since each may set a limit. They
    are those of version 2, and those that version 1 has for this controller."""
    for line in (system_text("proc/self/cgroup") or "0::/").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path)
            for group in (own, *own.parents):
                yield f"sys/fs/cgroup/{controller if controllers else ''}{group}"


def usable_threads() -> int:
    """The cores that this process may use, or fewer if a cgroup or OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits, wanted = [cores or 1], os.environ.get("OMP_NUM_THREADS", "")
    for group in _control_groups("cpu"):
        quota = _number(f"{group}/cpu.max") or _number(f"{group}/cpu.cfs_quota_us")
        period = _number(f"{group}/cpu.max", r" (\d+)") or _number(f"{group}/cpu.cfs_period_us")
        limits += [math.ceil(quota / period)] if quota and period else []
    return min(*limits, int(wanted)) if wanted.isdigit() and int(wanted) else min(limits)


def available_memory() -> int | None:
    """The bytes of main memory that this process can still have, which includes the file cache."""
    if sys.platform == "win32":
        return win32.available_memory()
    machine = _number("proc/meminfo", r"MemAvailable:\s*(\d+) kB")
    amounts = [] if machine is None else [1024 * machine]
    for group in _control_groups("memory"):
        if limit := _number(f"{group}/memory.max") or _number(f"{group}/memory.limit_in_bytes"):
            used = _number(f"{group}/memory.current") or _number(f"{group}/memory.usage_in_bytes")
            stat = system_text(f"{group}/memory.stat") or ""
            prefix = "total_" if "total_active_file" in stat else ""
            cache = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", stat, re.M)
            amounts.append(max(limit - max((used or 0) - sum(map(int, cache)), 0), 0))
    return min(amounts, default=None)


def resident_memory() -> int | None:
    """What this process holds, once the C library has given back what is free."""
    if sys.platform == "win32":
        return win32.working_set()[0]
    with suppress(OSError, AttributeError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
    kib = _number("proc/self/status", r"VmRSS:\s*(\d+) kB")
    return None if kib is None else 1024 * kib


def peak_memory() -> int:
    """The most that this process has held."""
    if sys.platform == "win32":
        return win32.working_set()[1]
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def release_pages(mapped: mmap.mmap) -> None:
    """Leaves what was read from a mapped file to the system's file cache."""
    if sys.platform == "win32":
        win32.release_pages(ctypes.addressof(ctypes.c_char.from_buffer(mapped)), len(mapped))
    else:
        mapped.madvise(mmap.MADV_DONTNEED)


def has_offline_cores() -> bool:
    """As in a Jetson's low-power modes."""
    online, present = (system_text(f"sys/devices/system/cpu/{n}") for n in ("online", "present"))
    return bool(online and present and online != present)
