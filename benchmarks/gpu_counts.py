"""Counts what a PRISMA-sized scene asks of a GPU. Run it with `make bench-standin`.

    python benchmarks/gpu_counts.py [MAX_MEMORY]

The stand-in driver only counts the large kernels and copies, so this says nothing of a GPU's speed.
The host's work is real, and the output needs 26 GB in the folder for temporary files. The spectral
bound is lifted, because the errors that come back are not real ones.
"""

import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import rhopnn
from doubles import cuda
from processes import hardware, print_table, print_target
from rhopnn.runs.backends import open_backend
from rhopnn.runs.output import FileOutput
from rhopnn_runtime.options import size_in_bytes
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.gpu import network_bytes
from rhopnn_scenes.fusion.methods.model import Standardised
from rhopnn_scenes.fusion.rendering.mixer import Mixer
from rhopnn_scenes.fusion.rendering.sharpener import Sharpener
from simulation import write_prisma

JETSON_BYTES = 7_400_000_000  # what the driver of an 8 GB Jetson reports
COUNTED = "cuLaunchKernel", "cuStreamSynchronize", "bytes up", "bytes down"


def write_product(path: Path) -> None:
    write_prisma(path, (1210, 1219), rich=True)


def main(limit: str | None = None) -> None:
    machine, host_seconds, marks = cuda.Machine(), [], []
    sys.modules.update(cuda.modules(machine))
    machine["dry"], machine["memory"], machine["integrated"] = 1 << 20, JETSON_BYTES, 1

    def timed(owner: type, name: str) -> None:
        original = getattr(owner, name)

        def wrapper(*arguments: object) -> object:
            start, result = time.thread_time(), original(*arguments)
            host_seconds.append((len(marks), time.thread_time() - start))
            if owner is Sharpener:
                marks.append([machine[counter] for counter in COUNTED])
            return result

        setattr(owner, name, wrapper)

    def add(output: FileOutput, pixels, quality, add=FileOutput.add) -> None:
        pixels[...] = 1  # as the copy that was only counted would, this makes its memory count
        add(output, pixels, quality)

    for stage in ((Standardised, "of"), (Mixer, "draft"), (Sharpener, "sharpen")):
        timed(*stage)
    Backend.self_check, FileOutput.add = lambda _: 0, add
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        with ProcessPoolExecutor(1) as other:  # so that its memory does not count
            other.submit(write_product, product := Path(folder, "simulated.he5")).result()
        options = {"no_tune": True, "backend": "tensorrt", "gamma": 10, "max_memory": limit}
        result = rhopnn.sharpen(product, output=Path(folder, "out.tif"), **options)
    assert not machine.errors
    assert not any("only the network" in str(warning.message) for warning in caught)
    with open_backend("tensorrt", "cuda", "auto") as backend:  # the double takes no scratch memory
        device = machine["peak"] + network_bytes(backend.tile_size, backend.precision)
    host = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    bands = len(marks) - 1  # the first one also waits for the components
    launches, waits, up, down = ((b - a) / bands for a, b in zip(marks[0], marks[-1], strict=True))
    host_ms = 1e3 * sum(seconds for done, seconds in host_seconds if done) / bands
    total = machine["cuLaunchKernel"] + machine.runs
    print(
        f"{hardware()}; {len(marks)} bands, {len(result.components)} components; limit {limit}.\n"
    )
    print_table(
        ["Count", "Value"],
        [
            ["Launches in all, engine runs included", total],
            ["Engine runs", machine.runs],
            ["Launches a band", f"{launches:.0f}"],
            ["Synchronisations a band", f"{waits:.2f}"],
            ["Host work a band, ms", f"{host_ms:.0f}"],
            ["MB up and down a band", f"{up / 1e6:.0f} and {down / 1e6:.0f}"],
            ["Peak GB on the host and on the device", f"{host / 1e9:.2f} and {device / 1e9:.2f}"],
        ],
    )
    print_target("launches", total, 30_000)
    print_target("engine builds", machine.builds, 1)
    if limit:
        print_target(
            "GB on the host and the device", (host + device) / 1e9, size_in_bytes(limit) / 1e9
        )
    else:
        print_target("synchronisations a band", waits, 2)
        print_target("ms of host work a band", host_ms, 30)


if __name__ == "__main__":
    main(*sys.argv[1:])
