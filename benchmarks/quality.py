"""Prints the tables of docs/quality.md.

    python benchmarks/quality.py SCENES_DIR LANDSAT_DIR

SCENES_DIR holds the toolbox scenes pines, airport, plains300, plains1200 and paris. LANDSAT_DIR
holds real pairs as 1_ms.mat, 1_pan.mat and so on.
"""

import os
import sys
import warnings
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["OMP_NUM_THREADS"] = "1"  # runs go side by side instead

import numpy as np
from scipy import io

import rhopnn
from processes import print_table
from simulation import observe

SCENES, SEEDS = ("pines", "airport", "plains300"), (0, 1, 2)
PAPER_BANDS = [21, 22, 41]
METHODS = {
    "EXP": [{"method": "exp"}],
    # As published, the baseline assumes the nominal geometry.
    "MTF-GLP-FS": [{"method": "glp-fs", "register": "off", "mtf_gain": 0.3}],
    "`fast`, signed": [{"seed": seed} for seed in SEEDS],
    "`fast`, abs": [{"spatial_loss": "abs"}],
    "`fast`, untuned": [{"config": {"first_band_steps": 0, "base_steps": 0}}],
}
GLP, FAST = METHODS["MTF-GLP-FS"], METHODS["`fast`, signed"]


def score(scene: Path, options: dict, tuned_on: tuple[Path, dict] | None = None) -> dict:
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    with TemporaryDirectory() as folder:
        output = Path(folder, "fused.tif")
        if tuned_on:
            rhopnn.apply(rhopnn.tune(tuned_on[0], **tuned_on[1]), scene, output=output, **options)
        else:
            rhopnn.sharpen(scene, output=output, **options)
        return rhopnn.evaluate(output, scene, bounds=options.get("bounds")).to_dict()


def mean(runs: list[Future], key: str) -> float:
    return float(np.mean([run.result()[key] for run in runs]))


def worst(runs: list[Future], key: str) -> float:
    return max(run.result()[key] for run in runs)


def against(runs: list[Future], baseline: list[Future]) -> str:
    """ERGAS over the baseline's: the mean of the seeds, and their range."""
    ratios = [run.result()["ergas"] / mean(baseline, "ergas") for run in runs]
    spread = f" ({min(ratios):.3f}–{max(ratios):.3f})" if len(ratios) > 1 else ""
    return f"{np.mean(ratios):.3f}{spread}"


def index_rows(scene: str, runs: dict[str, list[Future]]) -> list[list[object]]:
    return [
        [
            scene,
            name,
            f"{mean(some, 'ergas'):.3f}",
            against(some, runs["MTF-GLP-FS"]),
            *(
                f"{mean(some, key):.3f}"
                for key in ("sam", "q2n", "d_lambda", "d_rho", "spatial_loss")
            ),
            f"{worst(some, 'e_max'):.2f}",
        ]
        for name, some in runs.items()
    ]


def variants(scene: Path, folder: Path) -> dict[str, Path]:
    """Every sixth band, seen by another sensor than the one assumed."""
    source, random = io.loadmat(scene), np.random.default_rng(0)
    truth, pan, low = source["I_GT"][..., ::6], source["I_PAN"], source["I_MS_LR"][..., ::6]
    centres = [np.arange(3, size, 6) for size in pan.shape]

    def blurred(gain: float) -> np.ndarray:
        sigma = 6 / np.pi * np.sqrt(-2 * np.log(gain))
        return np.dstack(
            [observe(band * 1.0, *centres, sigma) for band in np.moveaxis(truth, -1, 0)]
        )

    def noisy(image: np.ndarray) -> np.ndarray:
        return image + random.normal(size=image.shape) * image.mean((0, 1)) / 100

    pairs = {
        "MTF gain 0.15": (blurred(0.15), pan),
        "MTF gain 0.45": (blurred(0.45), pan),
        "1% noise": (noisy(low), noisy(pan)),
    }
    paths = {name: folder / f"{scene.stem}-{index}.mat" for index, name in enumerate(pairs)}
    for name, (hs, image) in pairs.items():
        io.savemat(paths[name], {"I_MS_LR": hs, "I_PAN": image, "I_GT": truth})
    return paths


def main(scenes: Path, landsat: Path, folder: Path, pool: ProcessPoolExecutor) -> None:
    def start(scene: Path, runs: list[dict], **more: object) -> list[Future]:
        return [pool.submit(score, scene, options | more) for options in runs]

    paths = {name: scenes / f"{name}.mat" for name in (*SCENES, "paris", "plains1200")}
    few = {"`paper`": [{"preset": "paper"}], **dict(list(METHODS.items())[:3])}
    subset = {name: start(paths["pines"], runs, bands=PAPER_BANDS) for name, runs in few.items()}
    main_runs = {s: {name: start(paths[s], runs) for name, runs in METHODS.items()} for s in SCENES}
    paris = {
        register: start(paths["paris"], FAST, register=register) for register in ("auto", "off")
    }

    stress = {
        f"{s}, {name}": path for s in SCENES for name, path in variants(paths[s], folder).items()
    }
    real = [
        rhopnn.degrade(hs, hs.with_name(hs.name.replace("_ms", "_pan")), output=folder / hs.name)
        for hs in sorted(landsat.glob("*_ms.mat"))
    ]
    stress |= {f"Landsat 7 pair {index}": path for index, path in enumerate(real, 1)}
    stressed = {
        name: (start(path, FAST), start(path, FAST[:1], mtf_gain=0.3), start(path, GLP))
        for name, path in stress.items()
    }

    narrow = {
        name: [
            start(paths[name], FAST[:1], bands=range(1, 200, 10), precision=p)
            for p in ("bf16", "fp32")
        ]
        for name in SCENES[:1]
    }
    corners = ((0, 0), (600, 0), (0, 600), (600, 600))
    quarters = [
        (paths["plains1200"], {"bounds": (x, y, x + 600, y + 600), "bands": range(1, 160, 16)})
        for x, y in corners
    ]
    moves = {}
    for name, parts in (
        ("Landsat 7 pair", [(path, {}) for path in real]),
        ("plains1200 quarter", quarters),
    ):
        for index, (path, options) in enumerate(parts[1:], 2):
            moves[f"{name} 1 on {index}"] = (
                [pool.submit(score, path, options, parts[0])],
                start(path, [options]),
            )

    head = [
        "Scene",
        "Method",
        "ERGAS",
        "× GLP-FS",
        "SAM",
        "Q2ⁿ",
        "D_λ",
        "D_ρ",
        "Spatial loss",
        "Worst e_b",
    ]
    print_table(head, [row for scene in SCENES for row in index_rows(scene, main_runs[scene])])
    for name in METHODS:
        ratios = [
            mean(runs[name], "ergas") / mean(runs["MTF-GLP-FS"], "ergas")
            for runs in main_runs.values()
        ]
        print(f"{name}: ERGAS averages {np.mean(ratios):.3f} times MTF-GLP-FS")
    print()
    print_table(head, index_rows(f"pines, {len(PAPER_BANDS)} bands", subset))
    print_table(
        ["paris", "Shift", "Spatial loss", "Worst seed", "Worst e_b"],
        [
            [
                f"`--register {name}`",
                runs[0].result()["shift"],
                *(f"{f(runs, 'spatial_loss'):.3f}" for f in (mean, worst)),
                f"{worst(runs, 'e_max'):.2f}",
            ]
            for name, runs in paris.items()
        ],
    )
    print_table(
        ["Case", "Gain used", "ERGAS × GLP-FS", "With `--mtf-gain 0.3`"],
        [
            [name, runs[0].result()["mtf_gain"], against(runs, glp), against(fixed, glp)]
            for name, (runs, fixed, glp) in stressed.items()
        ],
    )
    print_table(
        ["Tuned and run in bfloat16", "ERGAS × float32"],
        [[f"{name}, every tenth band", against(*runs)] for name, runs in narrow.items()],
    )
    print_table(
        ["Bundle of", "ERGAS × its own tuning", "Worst e_b"],
        [
            [name, against(moved, own), f"{worst(moved, 'e_max'):.2f}"]
            for name, (moved, own) in moves.items()
        ],
    )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, ProcessPoolExecutor() as workers:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(scratch), workers)
