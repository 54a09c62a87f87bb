"""Tests the paper's claim that e_b is uniform across the spectrum, and draws the manual's plots.

    python benchmarks/paper_bands.py full SCENE.mat BANDS FOLDER    its full schedule: an hour or so
    python benchmarks/paper_bands.py weak PINES.mat                 ten bands, three of them weak

The first keeps its outputs in FOLDER, so that it can be stopped and run again.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import rhopnn
from processes import print_table, print_target

BASELINE = {"method": "glp-fs", "register": "off", "mtf_gain": 0.3}
TEN_BANDS = 6, 27, 48, 69, 90, 104, 125, 146, 174, 195
BRIEF = {"eta": 8, "base_steps": 50}


def scored(scene: Path, folder: Path, bands: object, runs: dict[str, dict]) -> dict:
    found = {}
    for number, (label, options) in enumerate(runs.items()):
        if not (output := folder / f"{number}.tif").exists():
            rhopnn.sharpen(scene, output=output, bands=bands, resume=True, **options)
        found[label] = rhopnn.evaluate(output, scene)
    errors = {label: [band.e for band in one.bands] for label, one in found.items()}
    print_table(
        ["Method", "Least e_b", "Median e_b", "Worst e_b", "ERGAS × the baseline"],
        [
            [label, *(f"{x:.2f}" for x in (*np.percentile(errors[label], (0, 50, 100)), ratio))]
            for label, ratio in (
                (k, one.ergas / found["MTF-GLP-FS"].ergas) for k, one in found.items()
            )
        ],
    )
    return found


def weak(scene: Path) -> None:
    runs = {
        "each band scaled": {"preset": "paper", "config": BRIEF},
        "one fixed scale": {"preset": "paper", "config": BRIEF | {"band_scale": "fixed"}},
        "MTF-GLP-FS": BASELINE,
    }
    with TemporaryDirectory() as folder:
        ours, _, baseline = scored(scene, Path(folder), TEN_BANDS, runs).values()
    print_target("worst e_b", ours.e_max, 0.85)
    print_target("ERGAS × the baseline", ours.ergas / baseline.ergas, 1.15)


def full(scene: Path, bands: str, folder: Path) -> None:
    bundle = folder / "paper.safetensors"
    runs = {
        "--preset paper": {"preset": "paper", "save_bundle": bundle},
        "--components all": {"components": "all"},
        "MTF-GLP-FS": BASELINE,
    }
    found, records = scored(scene, folder, bands, runs), rhopnn.Bundle.load(bundle).bands
    print("steps:", records[0].first_band_steps, "+", [record.steps for record in records])
    axes = _axes("Wavelength (nm)", "$e_b$, over the whole band")
    for label, one in found.items():
        axes.plot([b.wavelength for b in one.bands], [b.e for b in one.bands], ".-", label=label)
    axes.set_ylim(0, None)
    _save(axes, folder / "paper-errors.png")

    shown = records[1:7]
    errors, on = (np.concatenate([getattr(r, name) for r in shown]) for name in ("e", "on"))
    axes = _axes(f"Step, over bands {shown[0].band} to {shown[-1].band}", "$e$, on the patches")
    axes.plot(errors, linewidth=1)
    across = {"transform": axes.get_xaxis_transform(), "step": "mid", "linewidth": 0}
    axes.fill_between(range(len(on)), on, color="C1", alpha=0.25, label="spatial loss on", **across)
    for start in np.cumsum([record.steps for record in shown[:-1]]):
        axes.axvline(start - 0.5, color="grey", linewidth=0.6)
    _save(axes, folder / "paper-hysteresis.png")


def _axes(across: str, up: str) -> object:
    axes = Figure((8, 2.8), layout="constrained").subplots()
    axes.set(xlabel=across, ylabel=up)
    axes.axhline(0.65, color="black", linewidth=0.8, label="γ high")
    axes.axhline(0.59, color="black", linewidth=0.8, linestyle="--", label="γ low")
    return axes


def _save(axes: object, path: Path) -> None:
    axes.figure.legend(loc="outside upper right", ncols=5, frameon=False)
    axes.figure.savefig(path, dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    if sys.argv[1] == "weak":
        weak(Path(sys.argv[2]))
    else:
        Path(sys.argv[4]).mkdir(exist_ok=True)
        full(Path(sys.argv[2]), sys.argv[3], Path(sys.argv[4]))
