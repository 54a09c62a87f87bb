"""Scores the exported graph and the stream on a CPU, as multiples of `apply`'s ERGAS.

    python benchmarks/pipeline.py SCENES_FOLDER

The folder is that of quality.py. Each group's bundle is tuned on its first scene.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnxruntime
from scipy import io

import rhopnn
import simulation
import troubles
from processes import print_table, print_target, run

GROUPS = (
    ["pines"], ["airport", "airport_noisy"], ["plains300"],
    ["landsat1", "landsat2", "landsat3", "landsat4"], ["pines_guided"], ["airport_guided"],
    ["airport_r3"], ["airport_cubic"], ["airport_nearest"],
)  # fmt: skip
BASELINE = {"method": "glp-fs", "register": "off", "mtf_gain": 0.3}
_ENDLESS = """
import sys, numpy, rhopnn
strip = numpy.full((8, 10, 16), 900, "u2"), numpy.full((30, 48), 700, "u2")
with rhopnn.Session(sys.argv[1]) as session:
    for _ in session.stream([strip] * (int(sys.argv[2]) // 10)):
        pass
"""


def row(path: Path, bundle: rhopnn.Bundle, folder: Path) -> list[str]:
    stored = io.loadmat(path)
    cube, guide, truth = (
        np.moveaxis(np.atleast_3d(stored[key]), -1, 0).astype(np.float32)
        for key in ("I_MS_LR", "I_PAN", "I_GT")
    )
    ratio, inner = round(bundle.ratio), np.pad(np.ones(np.subtract(truth.shape[1:], 20), bool), 10)
    file = rhopnn.export_pipeline(
        bundle, folder / "g.onnx", tile=cube.shape[1:], margin=0, overwrite=True
    )
    inputs = {"cube": cube[None], "guide": guide[None]}
    with rhopnn.Session(bundle) as session:
        strips = [
            (cube[:, top : top + 7], guide[:, top * ratio : (top + 7) * ratio])
            for top in range(0, cube.shape[1], 7)
        ]
        *ours, applied, baseline = (
            troubles.error(np.asarray(sharp), truth, inner)
            for sharp in (
                onnxruntime.InferenceSession(file).run(["sharp"], inputs)[0][0],
                *(np.concatenate([*session.stream(strips, networks=n)], 1) for n in (3, 2, 0)),
                session.apply(path, dtype="float32"),
                rhopnn.sharpen(path, dtype="float32", **BASELINE),
            )
        )
    return [f"{value:.3f}" for value in (*np.divide(ours, applied), ours[1] / baseline)]


def memory_growth(folder: Path) -> float:
    pair = simulation.pair((16, 16), 8, 3)
    rhopnn.sharpen(pair.hs, pair.pan, no_tune=True, save_bundle=folder / "small.safetensors")
    short, long = (
        run(sys.executable, "-c", _ENDLESS, folder / "small.safetensors", lines).peak_mb
        for lines in (1000, 10_000)
    )
    return long / short


if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    rows = []
    with TemporaryDirectory() as scratch:
        for names in GROUPS:
            paths = [path for name in names if (path := Path(sys.argv[1], f"{name}.mat")).exists()]
            bundle = rhopnn.tune(paths[0]) if paths else None
            rows += [[p.stem, paths[0].stem, *row(p, bundle, Path(scratch))] for p in paths]
        head = ["Scene", "Tuned on", "Graph", "Stream", "Two networks", "None", "Stream × baseline"]
        print_table(head, rows)
        print_target("Peak memory over 10,000 lines × 1,000", memory_growth(Path(scratch)), 1.05)
