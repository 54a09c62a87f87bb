"""Times repeated work, and says no more about it than its samples can."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from rhopnn.diagnostics.power import Meter
from rhopnn_runtime.engines.choosing import TimedParts

ENOUGH = {50: 3, 95: 20, 99: 100}  # the samples that each percentile needs
_LONGEST = 90  # seconds that are spent only to reach a number of samples
_METER_PERIOD = 0.02  # seconds


def samples(
    work: Callable[[], object], seconds: float, least: int = ENOUGH[50], warms_up: bool = True
) -> list[float]:
    """The milliseconds of each call."""
    if warms_up:
        work()
    times, total = list[float](), 0.0
    while total < seconds or (len(times) < least and total < _LONGEST):
        before = time.perf_counter()
        work()
        times.append((time.perf_counter() - before) * 1e3)
        total += times[-1] / 1e3
    return times


def summary(times: Sequence[float]) -> dict[str, Any]:
    """A percentile is None if there are too few samples for it."""
    percentiles = {
        f"p{rank}_ms": float(f"{np.percentile(times, rank):.5g}") if len(times) >= least else None
        for rank, least in ENOUGH.items()
    }
    return {"samples": len(times), **percentiles, "samples_ms": [round(t, 4) for t in times]}


def split(stages: TimedParts, seconds: float) -> dict[str, dict[str, Any]]:
    """Copying and computing, each timed alone. On a CPU nothing is copied."""
    copying, computing, total = list[float](), list[float](), 0.0
    while total < seconds or (len(copying) < ENOUGH[50] and total < _LONGEST):
        up, compute, down = (samples(stage, 0, 1, False)[0] for stage in stages)
        copying.append(up + down)
        computing.append(compute)
        total += (up + compute + down) / 1e3
    return {"copy": summary(copying), "compute": summary(computing)}


@contextmanager
def metered(meter: Meter) -> Iterator[dict[str, float | None]]:
    """Afterwards, "watts" holds the mean power, or None if the device reports none."""
    readings, done = list[float](), threading.Event()
    found: dict[str, float | None] = {"watts": None}

    def watch() -> None:
        while (watts := meter.watts()) is not None:
            readings.append(watts)
            if done.wait(_METER_PERIOD):
                return

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        done.set()
        thread.join()
    found["watts"] = round(float(np.mean(readings)), 1) if readings else None
