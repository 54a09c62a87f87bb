"""Times whole `rhopnn` processes."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

# A child starts with its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(code)
"""
# Importing torch fails, as on a machine without it.
_WITHOUT_TORCH = "import sys; sys.modules['torch'] = None; from rhopnn.cli import main; main()"


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float
    result: dict[str, Any]


def run(*command: object) -> Run:
    start = time.perf_counter()
    arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
    *printed, usage = subprocess.check_output(arguments, text=True).splitlines()
    cpu_seconds, peak_kib = map(float, usage.split())
    result = json.loads(printed[-1]) if "--json" in command else {}
    return Run(time.perf_counter() - start, cpu_seconds, peak_kib * 1024 / 1e6, result)


def rhopnn(*arguments: object, torch: bool = True) -> Run:
    program = ("-m", "rhopnn") if torch else ("-c", _WITHOUT_TORCH)
    return run(sys.executable, *program, *arguments, "--json", "-q")


def bytes_of(output: Path) -> int:
    """With the parts of a .vrt."""
    parts = output.parent.glob(f"{output.stem}.parts-*/*") if output.suffix == ".vrt" else ()
    return sum(file.stat().st_size for file in (output, *parts))


def print_table(head: list[str], rows: list[list[object]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def print_target(label: str, value: float, limit: float) -> None:
    print(
        f"{label}: {value:.3f}, target {limit:g}: {'met' if value <= limit else 'MISSED'}",
        flush=True,
    )


def hardware() -> str:
    with open("/proc/cpuinfo") as file:  # noqa: PTH123
        name = next((line.split(":")[1] for line in file if line.startswith("model name")), "")
    return f"{len(os.sched_getaffinity(0))} cores of {name.strip() or 'an unnamed CPU'}"
