"""Prints the tables of docs/performance.md, and how they stand against the project's targets.

    python benchmarks/speed.py SCENE.mat

The scene is first written as two GeoTIFFs. Run this on an idle machine. Orfeo ToolBox and orthority
are timed too, if their commands are on PATH.
"""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from scipy import io

import scenes
from processes import Run, bytes_of, hardware, print_table, print_target, rhopnn, run

REPEATS = 5
OTHER_TOOLS = {
    "Orfeo ToolBox, `rcs`": (
        "otb.tif",
        "otbcli_BundleToPerfectSensor -inp pan.tif -inxs hs.tif -method rcs -out otb.tif uint16",
    ),
    "orthority": ("oty.tif", "oty sharpen -p pan.tif -ms hs.tif -of oty.tif --no-build-ovw"),
}
PAIR = "hs.tif", "--pan", "pan.tif"
# What gdal_pansharpen does, with the GDAL that comes inside rasterio.
_GDAL = """
import rasterio.shutil
rasterio.shutil.copy("brovey.vrt", "gdal.tif", driver="GTiff", TILED="YES", INTERLEAVE="BAND")
"""


def write_tif(name: str, cube: np.ndarray, pixel: float, inset: float = 0) -> None:
    sizes = dict(zip(("height", "width", "count"), cube.shape, strict=True))
    transform = rasterio.Affine(pixel, 0, inset, 0, -pixel, 9000 - inset)
    place = {"transform": transform, "crs": "EPSG:32633"}
    with rasterio.open(name, "w", dtype=cube.dtype, **place, **sizes) as file:
        file.write(np.moveaxis(cube, -1, 0))


def write_brovey(wavelengths: np.ndarray) -> None:
    """GDAL's weighted Brovey, with equal weights on the bands that the PAN covers."""
    visible = wavelengths <= 700
    source = '<SourceFilename relativeToVRT="1">{}</SourceFilename><SourceBand>{}</SourceBand>'
    bands = "".join(
        f'<SpectralBand dstBand="{n}">{source.format("hs.tif", n)}</SpectralBand>'
        for n in range(1, len(visible) + 1)
    )
    Path("brovey.vrt").write_text(
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions><AlgorithmOptions>'
        f"<Weights>{','.join(map(str, visible / visible.sum()))}</Weights></AlgorithmOptions>"
        "<NumThreads>ALL_CPUS</NumThreads><SpatialExtentAdjustment>None</SpatialExtentAdjustment>"
        f"<PanchroBand>{source.format('pan.tif', 1)}</PanchroBand>{bands}"
        "</PansharpeningOptions></VRTDataset>"
    )


def fresh(output: str, *arguments: object, torch: bool = False) -> Run:
    Path(output).unlink(missing_ok=True)
    return rhopnn(*arguments, "-o", output, "--overwrite", torch=torch)


def gdal() -> Run:
    Path("gdal.tif").unlink(missing_ok=True)
    return run(sys.executable, "-c", _GDAL)


def other_tool(output: str, command: str) -> Run:
    Path(output).unlink(missing_ok=True)
    return run("sh", "-c", f"{command} >log 2>&1")


def two_at_once() -> Run:
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda name: fresh(name, "sharpen", *PAIR, torch=True), ["a.tif", "b.tif"])
        return max(runs, key=lambda done: done.seconds)


def ergas(output: str, scene: Path) -> str:
    return f"{rhopnn('evaluate', output, scene).result['ergas']:.3f}"


def compare_compact(scene: Path) -> None:
    """Against the GeoTIFF of the same bundle, as plain GDAL reads the .vrt."""
    fresh("out.tif", "apply", "bundle", *PAIR)
    copying = run(sys.executable, "-c", _GDAL.replace("brovey.vrt", "cube.vrt"))
    print(f"GDAL copies the .vrt in {copying.seconds:.1f} s")
    full, compact = (
        rhopnn("evaluate", name, scene).result["ergas"] for name in ("out.tif", "gdal.tif")
    )
    print_target("ERGAS of the .vrt × the GeoTIFF's", compact / full, 1.005)
    print_target(
        "size of the .vrt ÷ the GeoTIFF's",
        bytes_of(Path("cube.vrt")) / bytes_of(Path("out.tif")),
        0.1,
    )


def main(scene: Path) -> None:
    source = io.loadmat(scene)
    write_tif("hs.tif", source["I_MS_LR"], 6, 0.5)
    write_tif("pan.tif", source["I_PAN"][..., None], 1)
    write_tif("jittered.tif", scenes.with_jitter(source)["I_MS_LR"], 6, 0.5)
    write_tif("guide.tif", scenes.with_guide(source)["I_PAN"], 1)
    write_brovey(source["wavelengths"].ravel())
    rhopnn("tune", *PAIR, "-o", "bundle")
    installed = {name: x for name, x in OTHER_TOOLS.items() if shutil.which(x[1].split()[0])}
    commands = {
        "`sharpen`": lambda: fresh("default.tif", "sharpen", *PAIR, torch=True),
        "`apply`": lambda: fresh("out.tif", "apply", "bundle", *PAIR),
        "`apply` to a `.vrt`": lambda: fresh("cube.vrt", "apply", "bundle", *PAIR),
        "`expand` of that": lambda: fresh("out.tif", "expand", "cube.vrt"),
        "`sharpen`, with a displacement field": lambda: fresh(
            "out.tif", "sharpen", "jittered.tif", *PAIR[1:], torch=True
        ),
        "`sharpen`, with four guide bands": lambda: fresh(
            "out.tif", "sharpen", *PAIR[:2], "guide.tif", torch=True
        ),
        "`sharpen --no-tune`": lambda: fresh("out.tif", "sharpen", *PAIR, "--no-tune"),
        "`--method local-gain`": lambda: fresh(
            "out.tif", "sharpen", *PAIR, "--method", "local-gain"
        ),
        "`--method glp-fs`": lambda: fresh("glp.tif", "sharpen", *PAIR, "--method", "glp-fs"),
        **{name: partial(other_tool, *tool) for name, tool in installed.items()},
        "GDAL's pansharpening": gdal,
        "two `sharpen` at once": two_at_once,
    }
    rounds = [[command() for command in commands.values()] for _ in range(REPEATS)]
    medians = {
        name: sorted(runs, key=lambda done: done.seconds)[REPEATS // 2]
        for name, *runs in zip(commands, *rounds, strict=True)
    }
    sharpened, _, _, _, jittered, *_ = medians.values()
    seconds = np.array([[done.seconds for done in runs] for runs in rounds])
    # Each is the median over the rounds, of the ratio within one round.
    to_gdal, to_sharpen = (np.median(seconds / seconds[:, [n]], axis=0) for n in (-2, 0))
    print(f"{hardware()}; {scene.stem}; the median of {REPEATS} runs.\n")
    print_table(
        ["Command", "Seconds", "× GDAL", "Peak memory, MB"],
        [
            [
                name,
                f"{done.seconds:.1f}",
                f"{ratio:.1f}",
                f"{done.peak_mb:.0f}",
            ]
            for (name, done), ratio in zip(medians.items(), to_gdal, strict=True)
        ],
    )
    outputs = "default.tif", "glp.tif", "gdal.tif", *(name for name, _ in installed.values())
    print("ERGAS:", {name: ergas(name, scene) for name in outputs})
    print("The stages of sharpen:", sharpened.result["seconds"])
    print_target("sharpen × GDAL", to_gdal[0], 2.8)
    print_target("apply × GDAL", to_gdal[1], 1.3)
    print_target("apply to a .vrt × GDAL", to_gdal[2], 1.2)
    compare_compact(scene)
    print_target("two runs at once × one", to_sharpen[-1], 2.4)
    assert jittered.result["field"]
    print_target("with a field × without", to_sharpen[4], 1.5)
    print_target("with four guide bands × one", to_sharpen[5], 1.6)


if __name__ == "__main__":
    path = Path(sys.argv[1]).resolve()
    with TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(path)
