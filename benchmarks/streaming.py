"""Measures a stream at PRISMA's size against its targets, on a simulated scene.

    python benchmarks/streaming.py [rates] [host] [graph]

rates  HS lines a second beside GDAL's pansharpening of the same lines, and the peak memory.
host   The same with an engine that takes no time, which is the most that a GPU could reach.
graph  The memory traffic of the engine's graph. With TensorRT-RTX on the path, as
       `make test-rtx` installs it, also the scratch memory that its compiler asks for.
"""

import importlib.util
import math
import resource
import sys
import time
import warnings
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx
import rasterio

import rhopnn
import rhopnn_runtime
import simulation
from processes import hardware, print_table, print_target
from rhopnn_runtime.engines.tensorrt import prepare_graph
from rhopnn_runtime.files.graph import Graph
from rhopnn_runtime.files.stream_file import read_stream_file
from rhopnn_runtime.streaming.runner import Done

BANDS, COLUMNS, RATIO, ROUNDS = 234, 1000, 6, 5
# The keywords of a stream, and the least times GDAL's rate with AVX-512.
CASES = {
    "234 bands, three networks": ({}, None),
    "234 bands, two networks": ({"networks": 2}, 3),
    "234 bands, no network": ({"networks": 0}, 6),
    "three mixes, no network": ({"networks": 0, "mixes": np.eye(BANDS)[[20, 40, 60]]}, 10),
}


def sensor() -> tuple[rhopnn.Bundle, list[tuple[np.ndarray, np.ndarray]]]:
    """A bundle of eight components, and strips of four lines."""
    pair = simulation.pair((96, COLUMNS), np.linspace(402, 2497, BANDS))
    cube = pair.hs + np.random.default_rng(0).integers(0, 12, pair.hs.shape, np.uint16)
    with TemporaryDirectory() as folder:
        path, some = Path(folder, "b"), (cube[..., :96], pair.pan[:, : 96 * RATIO])
        rhopnn.sharpen(*some, no_tune=True, components=8, save_bundle=path, progress=False)
        bundle = rhopnn.Bundle.load(path).in_memory()
    return bundle, [
        (cube[:, n : n + 4], pair.pan[RATIO * n : RATIO * (n + 4)]) for n in range(0, 96, 4)
    ]


def gdal_pansharpening(strips: list, folder: Path) -> Path:
    cube, pan = (np.concatenate(part, axis=-2) for part in zip(*strips[:8], strict=True))
    for name, image, size in (("hs", cube, 30), ("pan", pan[None], 5)):
        shape = dict(zip(("count", "height", "width"), image.shape, strict=True))
        place = {"transform": rasterio.Affine.scale(size, -size), "interleave": "band"}
        with rasterio.open(folder / f"{name}.tif", "w", dtype="uint16", **shape, **place) as file:
            file.write(image)

    def source(name: str, band: int) -> str:
        return (
            f"<SourceFilename>{folder}/{name}.tif</SourceFilename><SourceBand>{band}</SourceBand>"
        )

    bands = (
        f'<SpectralBand dstBand="{n}">{source("hs", n)}</SpectralBand>' for n in range(1, BANDS + 1)
    )
    (path := folder / "gdal.vrt").write_text(
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions>'
        f"<NumThreads>ALL_CPUS</NumThreads><PanchroBand>{source('pan', 1)}</PanchroBand>"
        f"{''.join(bands)}</PansharpeningOptions></VRTDataset>"
    )
    return path


def rate(stream, tiles: int) -> float:
    start = time.perf_counter()
    lines = sum(next(stream).shape[1] for _ in range(tiles)) / RATIO
    return lines / (time.perf_counter() - start)


def peak_memory(bundle: rhopnn.Bundle, strips: list) -> None:
    """Call it before GDAL runs, whose cache and output would count too."""
    for options, _ in CASES.values():
        with rhopnn.Session(bundle, device="cpu") as session:
            rate(session.stream(cycle(strips), lines=64, copy=False, **options), 3)
    print_target("Peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 3)


def rates(bundle: rhopnn.Bundle, strips: list, folder: Path) -> None:
    peak_memory(bundle, strips)
    vrt, out = (
        gdal_pansharpening(strips, folder),
        np.ones((BANDS, 32 * RATIO, COLUMNS * RATIO), "u2"),
    )
    share, rows = 1 if "avx512f" in Path("/proc/cpuinfo").read_text() else 3 / 4, []
    for name, (options, target) in CASES.items():
        with rhopnn.Session(bundle, device="cpu") as session:
            stream, pairs = session.stream(cycle(strips), lines=64, copy=False, **options), []
            rate(stream, 2)
            for _ in range(ROUNDS):
                with rasterio.open(vrt) as file:
                    start = time.perf_counter()
                    file.read(out=out)
                    theirs = 32 / (time.perf_counter() - start)
                pairs.append((ours := rate(stream, 4), ours / theirs))
        ours, ratio = np.median(pairs, axis=0)
        verdict = (
            f"{share * target:g}: {'met' if ratio >= share * target else 'MISSED'}"
            if target
            else ""
        )
        rows.append([name, f"{ours:.0f}", f"{ratio:.1f}", verdict])
    print_table(["Output", "Lines a second", "× GDAL", "Target"], rows)


def host(bundle: rhopnn.Bundle, strips: list, folder: Path) -> None:
    """The lines go to the GPU and come back by DMA, which is not the host's time."""
    with rhopnn_runtime.Session(folder / "s.stream", device="cpu") as session:
        finished = [Done(np.zeros((BANDS, 16 * RATIO, COLUMNS * RATIO), "u2"), np.zeros(BANDS))]
        session.runner.run = lambda job: finished
        stream = session.stream(cycle(strips), copy=False)
        found = np.median([rate(stream, 30) for _ in range(ROUNDS)])
    verdict = "met" if found >= 1000 else "MISSED"
    print(f"The host alone: {found:.0f} lines a second, target 1000: {verdict}")


def traffic(graph: Graph) -> int:
    """The bytes that all nodes read and write. A reshape moves none, and a slice reads its part."""
    model = onnx.shape_inference.infer_shapes(
        onnx.load_from_string(graph.blank()), strict_mode=True
    )
    sizes = {
        value.name: math.prod(side.dim_value for side in kind.shape.dim)
        * onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type).itemsize
        for value in (*model.graph.input, *model.graph.value_info, *model.graph.output)
        for kind in [value.type.tensor_type]
    }
    return sum(
        sizes.get(name, 0)
        for node in model.graph.node
        if node.op_type != "Reshape"
        for name in (*(node.output if node.op_type == "Slice" else node.input), *node.output)
    )


def graph(bundle: rhopnn.Bundle, strips: list, folder: Path) -> None:
    found = read_stream_file(folder / "s.stream").graphs["float16"]
    print_target("Memory traffic for each line, with nothing fused, GB", traffic(found) / 16e9, 0.5)
    if not importlib.util.find_spec("tensorrt_rtx_bindings"):
        return
    importlib.import_module("tensorrt_rtx_libs")
    trt = importlib.import_module("tensorrt_rtx_bindings")

    def builds(limit: int) -> bool:
        build = prepare_graph(trt, found.blank(), found.weights, limit)
        build.config.num_compute_capabilities = 1
        build.config.set_compute_capability(trt.ComputeCapability.SM86, 0)
        build.config.clear_flag(trt.BuilderFlag.REFIT_INDIVIDUAL)  # that step needs a driver
        return bool(build.plan())

    least = next((n / 4 for n in range(1, 21) if builds(n * 250_000_000)), math.inf)
    print_target("The least scratch memory that TensorRT-RTX builds with, GB", least, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    made = sensor()
    with TemporaryDirectory() as scratch:
        rhopnn.export_stream(made[0], Path(scratch, "s.stream"), columns=COLUMNS)
        for part in (rates, host, graph):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(*made, Path(scratch))
