"""`bench`: latency of each back end, and of local correlation, on this machine."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rhopnn.diagnostics.doctor import versions
from rhopnn.diagnostics.latency import STREAMS, latencies
from rhopnn.diagnostics.machine import describe_libraries, describe_machine
from rhopnn.diagnostics.power import meter_for
from rhopnn.diagnostics.projection import (
    PRISMA_COMPONENTS,
    PRISMA_PIXELS,
    seconds_around_the_network,
)
from rhopnn.diagnostics.timing import ENOUGH, metered, samples, split, summary
from rhopnn.runs.backends import start
from rhopnn.runs.choices import PathLike
from rhopnn.runs.progress import Progress, track
from rhopnn.runs.request import Request
from rhopnn_runtime.cuda.failures import explaining_gpu_failures
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.cuda.hardware import ask_driver
from rhopnn_runtime.engines.choosing import Candidate, SelfCheckError, gpu_index, matching
from rhopnn_runtime.errors import InputError, UnavailableError, require, warn
from rhopnn_runtime.image.windows import whole
from rhopnn_runtime.method.network import HALO
from rhopnn_runtime.options import BACKENDS, PRECISIONS, choice, device_name
from rhopnn_runtime.system import peak_memory, usable_threads
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.gpu import GpuBackend
from rhopnn_scenes.backends.reference import random_weights
from rhopnn_scenes.backends.tensorrt import TensorRtBackend
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Arrays
from rhopnn_scenes.gpu import correlation
from rhopnn_scenes.gpu.arrays import DeviceArrays
from rhopnn_scenes.image.correlation import NO_FLOORS, local_correlation

_CORRELATION_SHAPE, _CORRELATION_WINDOW = (4, 300, 300), 6
_SMALL_TILE = {"cpu": 100, "cuda": 256}


def bench(
    *,
    backend: str | None = None,
    device: str | None = None,
    precision: str | None = None,
    tile_sizes: Sequence[int] = (),
    seconds: float = 0.6,
    engine: PathLike | None = None,
    progress: Progress = None,
) -> dict[str, Any]:
    """Measures how fast the back ends and the local correlation run on this machine.

    Args:
        backend: The back end to time. Default: all that work.
        device: "cpu", "cuda" or "cuda:N". Default: all that work.
        precision: "float32", "float16" or "bfloat16". Default: all that work.
        tile_sizes: The sides of the tiles to time, in pixels. Default: each back end's own size,
            and a smaller one.
        seconds: How long to time each case. Default: 0.6.
        engine: A TensorRT plan from `export_engine`, to time in place of building one. Default:
            none.
        progress: Whether to show progress bars. Default: only on a terminal.

    Returns:
        A dict with a row of timings for each case under "backends". "latency" has a cold
        start, a chip, a tuning step and four streams on the fastest of them, and "machine" says
        what they ran on. Each timing keeps its raw samples.

    Raises:
        InputError: An option is out of range, or no back end fits the options.

    Example:
        print(rhopnn.bench(backend="fft", seconds=0.01)["backends"][0]["p50_ms"])
    """
    name, precision = (
        choice("backend", backend, BACKENDS),
        choice("precision", precision, PRECISIONS),
    )
    device = device_name(device)
    if not (0 < seconds <= 600 and all(16 <= size <= 4096 for size in tile_sizes)):
        raise InputError("tile sizes must be from 16 to 4096, and seconds from 0 to 600")
    request = Request({"backend": name, "device": device, "engine": engine})
    cases = [
        (candidate, kind, size)
        for candidate in matching(name, device, precision)
        for kind, size in product(
            candidate.precisions, tile_sizes or (None, _SMALL_TILE[candidate.device])
        )
        if kind != "auto" and precision in ("auto", kind)
    ]
    make = None
    if request.engine:
        given, make = (
            Candidate("tensorrt", "cuda", (precision,)),
            partial(TensorRtBackend, request.engine),
        )
        cases = [(given, precision, size) for size in tile_sizes or (None,)]
    rows, unavailable = [], {}
    with explaining_gpu_failures(), threadpool_limits(1, "blas"):
        for candidate, kind, size in track(cases, "Timing", len(cases), progress):
            try:
                opening = partial(start, candidate, device, kind, size, make)
                with opening()[0] as opened:
                    row = _time_backend(opened, seconds)
                row["latency"]["engine_load"] = summary(
                    samples(partial(_open_and_close, opening), seconds / 3, warms_up=False)
                )
                rows.append(row)
            except UnavailableError as error:
                unavailable[f"{candidate.name} on {candidate.device}"] = str(error)
                if isinstance(error, SelfCheckError):
                    warn(str(error))
        if not rows:
            raise UnavailableError("; ".join(f"{case}: {why}" for case, why in unavailable.items()))
        best = max(rows, key=lambda row: row["megapixel_bands_per_second"])
        options, latency = _options_of(best, request.engine), dict[str, Any]()
        for case, found in track(
            latencies(options, seconds), "Latency", 3 + len(STREAMS), progress
        ):
            (unavailable if isinstance(found, str) else latency)[case] = found
        return {
            "backends": rows,
            "latency": latency,
            "machine": _machine(options),
            "projection": _project(rows, seconds, request.engine),
            "unavailable": unavailable,
            "correlation_shape": _CORRELATION_SHAPE,
            "correlation": list(_time_correlations(device, seconds)),
        }


def _open_and_close(opening: Callable[[], tuple[Backend, float]]) -> None:
    opening()[0].close()


def _options_of(row: dict[str, Any], engine: Path | None) -> dict[str, Any]:
    return {name: row[name] for name in ("backend", "device", "precision")} | {"engine": engine}


def _machine(options: dict[str, Any]) -> dict[str, Any]:
    described, device = describe_machine(), options["device"]
    gpus = ask_driver()["gpus"][gpu_index(device) :] if device != "cpu" else []
    return {
        "backend": options["backend"],
        "device": device,
        "device_name": gpus[0]["name"] if gpus else described["system"]["cpu"],
        "threads": usable_threads(),
        "power_mode": meter_for(device).mode,
        "versions": {
            **versions(),
            "driver": described["nvidia"]["driver"],
            "l4t": described["nvidia"]["l4t"],
            **{name: value for name, value in describe_libraries().items() if name == "tensorrt"},
        },
    }


def _project(
    rows: list[dict[str, Any]], seconds: float, engine: Path | None
) -> dict[str, dict[str, float]]:
    """Adds a whole scene's time to each row, and returns the part of it that is not the network."""
    around = {}
    for row in sorted(rows, key=lambda row: -row["megapixel_bands_per_second"]):
        if row["device"] not in around:
            options = _options_of(row, engine)
            speed = row["megapixel_bands_per_second"] * 1e6
            around[row["device"]] = seconds_around_the_network(options, speed, seconds)
        total = row["projected_network_seconds"] + sum(around[row["device"]].values())
        row["projected_prisma_seconds"] = round(total, 1)
    return around


def _time_backend(backend: Backend, seconds: float) -> dict[str, Any]:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux then counts peak memory afresh
    size, weights = backend.tile_size, random_weights(0)
    together = usable_threads() if backend.parallel else 1
    with ThreadPoolExecutor(together) as pool:
        arrays: Arrays = (
            DeviceArrays(backend.gpu) if isinstance(backend, GpuBackend) else HostArrays(pool)
        )
        noise = np.random.default_rng(0).standard_normal((2, *[size + 2 * HALO] * 2), np.float32)
        inputs = [arrays.upload(image) for image in noise]

        def swap() -> None:
            backend.load(weights)
            backend.synchronize()

        def infer() -> None:
            arrays.each(lambda _: backend.infer(*inputs), [whole((size, size))] * together)
            backend.synchronize()

        swap_ms = samples(swap, seconds / 3, ENOUGH[99])
        with metered(meter_for(backend.device)) as power:
            tile_ms = samples(infer, seconds, ENOUGH[99])
        parts = split(backend.timed_parts(*noise), seconds / 3)
    pixels_per_second = together * size**2 / float(np.mean(tile_ms)) * 1e3
    refit, tile = summary(swap_ms), summary(tile_ms)
    free, total = backend.gpu.driver.mem_get_info() if isinstance(backend, GpuBackend) else (0, 0)
    peak = peak_memory()
    return {
        "backend": backend.name,
        "device": backend.device,
        "precision": backend.precision,
        "tile_size": size,
        "tiles_at_once": together,
        "samples": len(tile_ms),
        "build_seconds": backend.build_seconds,
        "swap_ms": float(np.median(swap_ms)),
        "swap_p99_ms": refit["p99_ms"],
        **{f"p{rank}_ms": tile[f"p{rank}_ms"] for rank in ENOUGH},
        "megapixel_bands_per_second": pixels_per_second / 1e6,
        "peak_host_mb": round(peak / 1e6),
        "device_mb": round((total - free) / 1e6) if total else None,
        "projected_network_seconds": round(
            PRISMA_COMPONENTS * (PRISMA_PIXELS / pixels_per_second + float(np.mean(swap_ms)) / 1e3),
            1,
        ),
        **power,
        "latency": {"refit": refit, "tile": tile, **parts},
    }


def _time_correlations(device: str, seconds: float) -> Iterator[dict[str, Any]]:
    a, b = np.random.default_rng(0).standard_normal((2, *_CORRELATION_SHAPE), np.float32)

    def median(work: Callable[[], object]) -> float:
        return float(np.median(samples(work, seconds / 3)))

    def row(version: str, forward_ms: float, both_ms: float | None) -> dict[str, Any]:
        return {"version": version, "forward_ms": forward_ms, "forward_backward_ms": both_ms}

    on_host = partial(local_correlation, window=_CORRELATION_WINDOW)
    yield row("runtime on cpu", median(lambda: list(map(on_host, a, b))), None)
    index = gpu_index(device)
    for place in ("cpu",) if device == "cpu" else ("cpu", f"cuda:{index}"):
        with suppress(UnavailableError):
            require("torch", "train")
            from rhopnn_train.losses.correlation import timed_passes

            passes = timed_passes(a, b, _CORRELATION_WINDOW, place)
            yield row(f"torch on {place}", *map(median, passes))
    if device != "cpu":
        with suppress(UnavailableError):
            gpu = Gpu(index)
            with gpu.current():
                times = [median(work) for work in _kernel_passes(gpu, a, b)]
                gpu.release()
            yield row(f"kernel on cuda:{index}", *times)


def _kernel_passes(gpu: Gpu, a: np.ndarray, b: np.ndarray) -> list[Callable[[], None]]:
    arrays, shape, window = DeviceArrays(gpu), _CORRELATION_SHAPE, _CORRELATION_WINDOW
    images = {
        name: arrays.upload(x.reshape(len(x), -1)) for name, x in {"a": a, "b": b, "rho": a}.items()
    }
    saved, gradient = arrays.zeros((correlation.SAVED_PLANES, a.size)), arrays.zeros((1, a.size))

    def run(backward: bool) -> None:
        pointers = {name: image.pointer for name, image in images.items()}
        kept = saved.pointer if backward else 0
        correlation.forward(gpu, shape, window, NO_FLOORS, valid=0, saved=kept, **pointers)
        if backward:
            correlation.backward(
                gpu,
                shape,
                window,
                upstream=pointers["b"],
                saved=kept,
                for_b=False,
                gradient=gradient.pointer,
            )
        gpu.stream.synchronize()

    return [partial(run, False), partial(run, True)]
