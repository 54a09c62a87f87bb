"""Times this code against an earlier release, in pairs of runs that take turns.

    python benchmarks/against_release.py RELEASE_FOLDER SCRATCH_FOLDER [scene] [host] [chip]

The first folder is a checkout of 611a2f9, whose kernels are built (`python setup.py build_ext -i`).
`scene` is a simulated PRISMA product to a .vrt, and takes 20 minutes. `host` is the same on an
infinitely fast GPU, without writing, and needs the environment of `make bench-standin`. `chip` is a
small scene in a warm session, against the release's `apply` command.
PAIRS=3 runs fewer than five pairs.
"""

import json
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from processes import bytes_of, hardware, print_target, run
from simulation import pair, write_prisma

PAIRS = int(os.environ.get("PAIRS", "5"))
HERE = Path(__file__).resolve().parents[1]
_HOST = """
import json, sys, time, warnings
from doubles import cuda
machine = cuda.Machine()
sys.modules.update(cuda.modules(machine))
machine["dry"], machine["memory"], machine["integrated"] = 1 << 20, 7_400_000_000, 1
import rhopnn
from rhopnn.pipeline.output import FileOutput
from rhopnn_runtime.backends.base import Backend
Backend.self_check, FileOutput.publish = lambda _: 0, lambda _: None
FileOutput.add = lambda output, pixels, quality: output.qualities.append(quality)
warnings.simplefilter("ignore")
start = time.perf_counter()
rhopnn.sharpen(sys.argv[1], output=sys.argv[2], no_tune=True, backend="tensorrt", gamma=10)
print(json.dumps({"seconds": time.perf_counter() - start}))
"""
_CHIP = """
import json, time
import rhopnn
with rhopnn.Session("chip.safetensors") as session:
    for _ in range(2):
        start = time.perf_counter()
        session.apply("hs.npy", "pan.npy", output="chip.tif", overwrite=True)
print(json.dumps({"seconds": time.perf_counter() - start}))
"""


def with_code_of(root: Path, *arguments: object):
    folders = (root / part for part in (".", "runtime", "export", "train", "tests", "benchmarks"))
    path = os.pathsep.join([*map(str, folders), os.environ.get("PYTHONPATH", "")])
    return run("env", f"PYTHONPATH={path}", sys.executable, *arguments, "--json")


def compare(label: str, target: float, seconds: Callable[[Path], float], release: Path) -> None:
    pairs = np.array([[seconds(root) for root in (HERE, release)] for _ in range(PAIRS)])
    print(f"{label}, seconds now and then: {json.dumps(pairs.round(2).tolist())}")
    print_target(f"{label} × the release", np.median(pairs[:, 0] / pairs[:, 1]), target)


def main(release: Path, parts: list[str]) -> None:
    product, peaks = Path("simulated.he5"), []
    inputs = "hs.npy", "--pan", "pan.npy"
    if {"scene", "host"} & set(parts) and not product.exists():
        write_prisma(product, (1210, 1219), rich=True)

    def scene(root: Path) -> float:
        Path("out").mkdir()
        done = with_code_of(root, "-m", "rhopnn", "sharpen", product, "-o", "out/cube.vrt", "-q")
        if root == HERE:
            peaks.append(done.peak_mb / 1e3)
            print(f"{bytes_of(Path('out/cube.vrt')) / 1e9:.2f} GB;", done.result["seconds"])
        shutil.rmtree("out")
        return done.seconds

    def host(root: Path) -> float:
        return with_code_of(root, "-c", _HOST, product, "unwritten.tif").result["seconds"]

    def chip(root: Path) -> float:
        if not Path("chip.safetensors").exists():
            made = pair((64, 64), np.linspace(400, 2400, 200))
            np.save("hs.npy", made.hs), np.save("pan.npy", made.pan)
            with_code_of(release, "-m", "rhopnn", "tune", *inputs, "-o", "chip.safetensors", "-q")
        if root == HERE:
            return with_code_of(root, "-c", _CHIP).result["seconds"]
        command = "apply", "chip.safetensors", *inputs, "-o", "chip.tif", "--overwrite", "-q"
        return with_code_of(root, "-m", "rhopnn", *command).seconds

    print(f"{hardware()}; the median of {PAIRS} pairs.")
    for name, target, seconds in (("chip", 0.4, chip), ("host", 0.5, host), ("scene", 0.5, scene)):
        if name in parts:
            compare(name, target, seconds, release)
    if peaks:
        print_target("GB of memory for the scene", max(peaks), 2.3)


if __name__ == "__main__":
    checkout = Path(sys.argv[1]).resolve()
    os.chdir(sys.argv[2])
    main(checkout, sys.argv[3:] or ["scene", "chip"])
