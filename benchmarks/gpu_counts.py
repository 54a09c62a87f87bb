"""Counts what a PRISMA-sized scene asks of a GPU. Run it with `make bench-standin`.

The stand-in driver only counts the large kernels and copies, so this says nothing of a GPU's speed.
The host's work is real. The output is thrown away, and the spectral bound is lifted, because the
errors that come back are not real ones.
"""

import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import rhopnn
from doubles import cuda
from processes import hardware, print_table, print_target
from rhopnn.pipeline.output import FileOutput
from rhopnn_runtime.backends.base import Backend
from rhopnn_runtime.fusion.methods.model import Standardised
from rhopnn_runtime.fusion.rendering.mixer import Mixer
from rhopnn_runtime.fusion.rendering.sharpener import Sharpener
from simulation import write_prisma

FREE_BYTES = 6_000_000_000  # about what an 8 GB Jetson has to spare
COUNTED = "cuLaunchKernel", "cuStreamSynchronize", "bytes up", "bytes down"


def main() -> None:
    machine, host_seconds, marks = cuda.Machine(), [], []
    sys.modules.update(cuda.modules(machine))
    machine["dry"], machine["memory"] = 1 << 20, FREE_BYTES

    def timed(owner: type, name: str) -> None:
        original = getattr(owner, name)

        def wrapper(*arguments: object) -> object:
            start, result = time.thread_time(), original(*arguments)
            host_seconds.append((len(marks), time.thread_time() - start))
            if owner is Sharpener:
                marks.append([machine[counter] for counter in COUNTED])
            return result

        setattr(owner, name, wrapper)

    for stage in ((Standardised, "of"), (Mixer, "draft"), (Sharpener, "sharpen")):
        timed(*stage)
    Backend.self_check = lambda _: 0
    FileOutput.begin = FileOutput.publish = lambda *_: None
    FileOutput.add = lambda output, _, quality: output.qualities.append(quality)
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    with TemporaryDirectory() as folder:
        write_prisma(product := Path(folder, "simulated.he5"), (1210, 1219), rich=True)
        options = {"no_tune": True, "backend": "tensorrt", "gamma": 10}
        result = rhopnn.sharpen(product, output=Path(folder, "out.tif"), **options)
    assert not machine.errors
    bands = len(marks) - 1  # the first one also waits for the components
    launches, waits, up, down = ((b - a) / bands for a, b in zip(marks[0], marks[-1], strict=True))
    host_ms = 1e3 * sum(seconds for done, seconds in host_seconds if done) / bands
    total = machine["cuLaunchKernel"] + machine.runs
    print(f"{hardware()}; {len(marks)} bands, {len(result.components)} components.\n")
    print_table(
        ["Count", "Value"],
        [
            ["Launches in all, engine runs included", total],
            ["Engine runs", machine.runs],
            ["Launches a band", f"{launches:.0f}"],
            ["Synchronisations a band", f"{waits:.2f}"],
            ["Host work a band, ms", f"{host_ms:.0f}"],
            ["MB up and down a band", f"{up / 1e6:.0f} and {down / 1e6:.0f}"],
            ["Peak device memory, GB", f"{machine['peak'] / 1e9:.1f}"],
        ],
    )
    print_target("launches", total, 20_000)
    print_target("synchronisations a band", waits, 2)
    print_target("ms of host work a band", host_ms, 30)


if __name__ == "__main__":
    main()
