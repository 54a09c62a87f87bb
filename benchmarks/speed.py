"""Prints the tables of docs/performance.md. Run it on an idle machine.

python benchmarks/speed.py plains1200.mat
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from scipy import io

import machine
import simulation
from processes import Run, hardware, print_table, rhopnn, run

FEW_BANDS = "1-16"
# The command without torch, with a clock around each tile's network. Tiles run on all threads.
_TIMED_NETWORK = """
import atexit, pathlib, sys, time
sys.modules["torch"] = None
from rhopnn.cli import main
from rhopnn_runtime.backends.fft import FftBackend
from rhopnn_runtime.fusion.arrays import usable_threads
infer, spent = FftBackend.infer, []
def timed(*arguments):
    start, result = time.perf_counter(), infer(*arguments)
    spent.append(time.perf_counter() - start)
    return result
FftBackend.infer = timed
note = pathlib.Path("network-seconds")
atexit.register(lambda: note.write_text(str(sum(spent) / usable_threads())))
main()
"""
STAGES = ("read", "register", "tune", "prepare", "infer", "check", "write")


def split(name: str, done: Run) -> list[object]:
    seconds = [done.result["seconds"].get(stage, 0) for stage in STAGES]
    return [
        name,
        *(f"{value:.1f}" for value in (done.seconds, done.seconds - sum(seconds), *seconds)),
        f"{done.peak_mb:.0f}",
    ]


def timed_apply(*arguments: object) -> tuple[Run, float]:
    """The run, and its seconds in the bare network, which is only a part of `infer`."""
    done = run(sys.executable, "-c", _TIMED_NETWORK, "apply", *arguments, "--json", "-q")
    return done, float(Path("network-seconds").read_text())


def gdal_pansharpen(scene: Path) -> Run | None:
    """Weighted Brovey, with equal weights on the bands that the PAN covers."""
    program = shutil.which("gdal_pansharpen.py") or shutil.which("gdal_pansharpen")
    if program is None:
        return None
    source = io.loadmat(scene, variable_names=["I_MS_LR", "I_PAN", "wavelengths"])
    for name, cube, pixel, inset in (
        ("hs", source["I_MS_LR"], 6, 0.5),
        ("pan", source["I_PAN"][..., None], 1, 0),
    ):
        sizes = dict(zip(("height", "width", "count"), cube.shape, strict=True))
        transform = rasterio.Affine(pixel, 0, inset, 0, -pixel, 9000 - inset)
        with rasterio.open(
            f"{name}.tif", "w", dtype=cube.dtype, transform=transform, **sizes
        ) as file:
            file.write(np.moveaxis(cube, -1, 0))
    visible = source["wavelengths"].ravel() <= 700
    weights = [item for weight in visible / visible.sum() for item in ("-w", weight)]
    options = (
        "-q",
        "-threads",
        "ALL_CPUS",
        "-spat_adjust",
        "none",
        "-co",
        "TILED=YES",
        "-co",
        "INTERLEAVE=BAND",
    )
    return run(program, "pan.tif", "hs.tif", "gdal.tif", *weights, *options)


def by_area() -> list[tuple[Run, Run]]:
    """Tuning and applying, on simulated scenes of one and of ten times the area."""
    runs = []
    for side in (200, 633):
        pair = simulation.pair((side, side), 159, offset=(3, 3))
        io.savemat("area.mat", {"I_MS_LR": np.dstack(pair.hs), "I_PAN": pair.pan})
        tune = "tune", "area.mat", "-o", f"{side}.safetensors", "--overwrite"
        tuned = min((rhopnn(*tune) for _ in range(2)), key=lambda done: done.seconds)
        arguments = f"{side}.safetensors", "area.mat", "--bands", "1-8", "-o", f"{side}.tif"
        runs.append((tuned, rhopnn("apply", *arguments, torch=False)))
    return runs


def main(scene: Path) -> None:
    base, paper_step = machine.baseline(), machine.paper_step_seconds(scene)
    sharpened = rhopnn("sharpen", scene, "-o", "out.tif", "--save-bundle", "bundle")
    rates = rhopnn("bench", "--device", "cpu", "--seconds", 1.5).result["backends"]
    applied, network_seconds = timed_apply("bundle", scene, "-o", "applied.tif", "--overwrite")
    few = rhopnn("apply", "bundle", scene, "--bands", FEW_BANDS, "-o", "few.tif", torch=False)
    others = {
        "`--method glp-fs`": (
            rhopnn("sharpen", scene, "--method", "glp-fs", "-o", "glp.tif"),
            "glp.tif",
        )
    }
    if gdal := gdal_pansharpen(scene):
        others["`gdal_pansharpen`"] = gdal, "gdal.tif"
    small, large = by_area()
    starts = [
        min(run(sys.executable, "-m", "rhopnn", *a).seconds for _ in range(3))
        for a in (["--help"], ["info", scene])
    ]

    best = {}
    for row in rates:
        key = f"{row['backend']}, {row['precision']}"
        best[key] = max(best.get(key, 0), row["megapixel_bands_per_second"])
    if openvino := machine.openvino_megapixels_per_second():
        best["OpenVINO (not a back end)"] = openvino
    with rasterio.open("out.tif") as cube:
        megapixels = cube.count * cube.height * cube.width / 1e6
    gflop, peak = megapixels * machine.FLOP_PER_PIXEL / 1e3, max(base.gflops.values())
    per_band = sum(applied.result["seconds"][stage] for stage in STAGES[3:]) - network_seconds

    rounded = {name: round(rate) for name, rate in base.gflops.items()}
    print(f"{hardware()}; matrix products in GFLOP/s: {rounded}.")
    print(f"The paper's schedule: {base.schedule_seconds:.0f} s. Inference: {gflop:.0f} GFLOP.\n")
    print_table(
        ["Measure", "Result"],
        [
            [
                "`sharpen` against the paper's schedule",
                f"{base.schedule_seconds / sharpened.seconds:.0f}×",
            ],
            [
                "`apply`, direct-convolution FLOP a second, against the matrix product",
                f"{gflop / applied.seconds / peak:.0%}",
            ],
            [
                "`apply`: interpolation, checks and writing",
                f"{per_band / applied.seconds:.0%}",
            ],
            [
                "`apply`: all but the network, start-up included",
                f"{1 - network_seconds / applied.seconds:.0%}",
            ],
            ["`tune` on ten times the area", f"{large[0].seconds / small[0].seconds:.2f}×"],
            [
                "`apply` on ten times the area (8 bands)",
                f"{large[1].seconds / small[1].seconds:.1f}×",
            ],
            [
                "`apply` on 159 bands against 16",
                f"{applied.seconds / few.seconds:.1f}× the time, "
                f"{applied.peak_mb / few.peak_mb:.2f}× the memory",
            ],
            ["one `paper` step against a plain step", f"{paper_step / base.step_seconds:.2f}×"],
            ["`--help`, `info`", "{:.2f} s, {:.2f} s".format(*starts)],
        ],
    )
    print_table(
        ["Seconds", "whole", "start-up", *STAGES, "Peak MB"],
        [split("`sharpen`", sharpened), split("`apply`", applied)],
    )
    rows = []
    for name, (done, output) in {"`sharpen`": (sharpened, "out.tif"), **others}.items():
        scored = rhopnn("evaluate", output, scene, torch=False)
        rows.append(
            [
                name,
                f"{done.seconds:.1f}",
                *(f"{scored.result[key]:.3f}" for key in ("ergas", "sam")),
            ]
        )
    print_table(["Tool", "Seconds", "ERGAS", "SAM"], rows)
    print(f"`evaluate` took {scored.seconds:.0f} s and {scored.peak_mb:.0f} MB.\n")
    print_table(
        ["Network alone", "Megapixel-bands a second"],
        [[name, f"{rate:.2f}"] for name, rate in best.items()],
    )


if __name__ == "__main__":
    path = Path(sys.argv[1]).resolve()
    with TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(path)
