"""The checks of `doctor`, as a program of their own, since any library may crash its process.

It prints a line of JSON before each step and another after it. Its argument is the device, and
then the number of steps to skip.
"""

import json
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import rasterio

from rhopnn.diagnostics.machine import describe_driver, describe_libraries, describe_native_code
from rhopnn.runs.backends import start
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.engines.choosing import CANDIDATES, Candidate, SelfCheckError, gpu_index
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.text import one_line
from rhopnn_scenes.gpu.self_check import check_kernels

Report = dict[str, Any]  # its sections are added to those of doctor's result


def main(device: str, skipped: str) -> None:
    results = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a library prints must not end up among the results
    for (name, where, precision), step in list(_steps(device))[int(skipped) :]:
        check = {"name": name, "device": where, "precision": precision}
        print(json.dumps({"begun": check}), file=results)
        found = step(check)
        found["nvidia"] = found.get("nvidia", {}) | describe_libraries()
        print(json.dumps({"found": found}), file=results)
    print(json.dumps({"ended": True}), file=results)


def _steps(device: str) -> Iterator[tuple[tuple[str, str, str], Callable[[Report], Report]]]:
    versions = {"gdal": rasterio.__gdal_version__}
    yield (
        ("kernels", "cpu", "float32"),
        lambda _: {"system": describe_native_code(), "versions": versions},
    )
    yield ("driver", "cuda", "-"), lambda _: {"nvidia": describe_driver()}
    for candidate in CANDIDATES:
        for precision in candidate.precisions:
            if precision != "auto":
                run = partial(_backend, candidate, device, precision)
                yield (candidate.name, candidate.device, precision), partial(_check, run)
    yield ("kernels", "cuda", "float32"), partial(_check, partial(_kernels, gpu_index(device)))


def _check(run: Callable[[], str], check: Report) -> Report:
    try:
        status, detail = "ok", run()
    except Exception as error:  # one broken library must not hide the state of the rest
        absent = isinstance(error, UnavailableError) and not isinstance(error, SelfCheckError)
        status, detail = "unavailable" if absent else "failed", one_line(error)
    return {"checks": [check | {"status": status, "detail": detail}]}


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


if __name__ == "__main__":
    main(*sys.argv[1:])
