"""Prints the tables of docs/quality.md, and how they stand against the project's targets.

    python benchmarks/quality.py SCENES_FOLDER [TABLE ...]

The folder holds toolbox scenes under the names that docs/quality.md lists, and a scene that is
missing is left out. benchmarks/scenes.py builds some of them. By default all tables are printed.
SEEDS=3 takes the mean of three seeds of tuning.
"""

import os
import sys
import warnings
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["OMP_NUM_THREADS"] = "1"  # runs go side by side instead

import numpy as np
from scipy import io

import rhopnn
import scenes
from processes import print_table, print_target

CLEAN = "pines", "airport", "plains300"
NOISY = tuple(f"{name}_noisy" for name in CLEAN)
LANDSAT = tuple(f"landsat{number}" for number in range(1, 5))
SIX = *CLEAN, "airport_r3", "paris_guided", "hysu_guided"
GUIDED = "pines_guided", "airport_guided", "airport_r3", "airport_ten", "pavia_guided", *SIX[-2:]
RESAMPLINGS = {"nearest": (0.84, 0.92), "bilinear": (0.84, 0.92), "cubic": (0.87, 1.0)}  # targets
# ERGAS over the baseline's, as release 370bdab had it. No later release may do much worse.
RELEASED = {
    "pines": 0.840, "airport": 0.825, "plains300": 0.798, "airport_r3": 0.758,
    "paris_guided": 0.980, "hysu_guided": 0.787, "pines_noisy": 1.002, "airport_noisy": 0.841,
    "plains300_noisy": 0.834, "landsat1": 0.868, "landsat2": 0.851, "landsat3": 0.872,
    "landsat4": 0.739,
}  # fmt: skip
DEFAULT = [{"seed": seed} for seed in range(int(os.environ.get("SEEDS", "1")))]
UNTUNED, LOCAL = [{"no_tune": True}], [{"method": "local-gain"}]
# As published, this baseline assumes the nominal geometry.
GLP = [{"method": "glp-fs", "register": "off", "mtf_gain": 0.3}]
INTERPOLATED = [GLP[0] | {"method": "exp"}]
NEON = "neon_r2", "neon_r4"


def score(scene: Path, options: dict, tuned_on: Path | None) -> dict:
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    with TemporaryDirectory() as folder:
        output = Path(folder, "fused.tif")
        if tuned_on:
            rhopnn.apply(rhopnn.tune(tuned_on), scene, output=output)
        else:
            rhopnn.sharpen(scene, output=output, **options)
        return rhopnn.evaluate(output, scene).to_dict()


def mean(runs: list[Future], key: str = "ergas") -> float:
    return float(np.mean([run.result()[key] for run in runs]))


def worst_e(runs: list[Future]) -> str:
    return f"{max(run.result()['e_max'] for run in runs):.2f}"


def against(runs: list[Future], baseline: list[Future]) -> str:
    return f"{mean(runs) / mean(baseline):.3f}"


def _print_targets(label, ratios, count, on_average, at_worst) -> None:
    """A target for the mean applies only if all `count` scenes are there."""
    if on_average and len(ratios) == count:
        print_target(f"{label}, mean", np.mean(ratios), on_average)
    if at_worst and len(ratios):
        print_target(f"{label}, worst of {len(ratios)}", max(ratios), at_worst)


class Tables:
    def __init__(self, folder: Path, scratch: Path, pool: ProcessPoolExecutor) -> None:
        self._paths = {path.stem: path for path in folder.glob("*.mat")}
        self._scratch, self._pool, self._started = scratch, pool, {}

    def _present(self, *names: str) -> list[str]:
        return [name for name in names if name in self._paths]

    def _runs(
        self, name: str, runs: list[dict], tuned_on: str = "", **more: object
    ) -> list[Future]:
        keys = [(name, repr(options | more), tuned_on) for options in runs]
        for key, options in zip(keys, runs, strict=True):
            if key not in self._started:
                arguments = self._paths[name], options | more, self._paths.get(tuned_on)
                self._started[key] = self._pool.submit(score, *arguments)
        return [self._started[key] for key in keys]

    def _derived(self, name: str, scene: dict) -> str:
        self._paths[name] = self._scratch / f"{name}.mat"
        io.savemat(self._paths[name], {key: v for key, v in scene.items() if key[0] != "_"})
        return name

    def resampled(self) -> None:
        """The same scenes as an exact sensor sees them, and as they are delivered on a map."""
        kinds = {"": "Not resampled"} | {f"_{kind}": kind.capitalize() for kind in RESAMPLINGS}
        names = [
            name for name in SIX if len(self._present(*(name + k for k in kinds))) == len(kinds)
        ]
        runs = {
            n + k: [self._runs(n + k, x) for x in (DEFAULT, GLP, LOCAL)]
            for n in names
            for k in kinds
        }
        ratios = {
            name: [mean(ours) / mean(x) for x in others] for name, (ours, *others) in runs.items()
        }
        table = np.array([[ratios[name + kind][0] for kind in kinds] for name in names])
        rows = zip([*names, "mean"], [*table, table.mean(axis=0)], strict=True)
        print_table(
            ["Scene", *kinds.values()], [[n, *(f"{x:.2f}" for x in row)] for n, row in rows]
        )
        for column, (kind, (on_average, at_worst)) in zip(
            table.T[1:], RESAMPLINGS.items(), strict=True
        ):
            _print_targets(f"{kind} × the baseline", column, len(SIX), on_average, at_worst)
        local = [ratios[f"{name}_{kind}"][1] for name in names for kind in RESAMPLINGS]
        _print_targets("resampled × local-gain", local, 3 * len(SIX), 0.97, None)
        _print_targets(
            "× release 370bdab", [ratios[n][0] / RELEASED[n] for n in names], 0, None, 1.005
        )
        for key in ("e_max", "e_plain_max"):
            print(
                f"worst {key}:",
                {k: round(max(runs[n + k][0][0].result()[key] for n in names), 2) for k in kinds},
            )

    def accuracy(self) -> None:
        names = self._present(*CLEAN, *NOISY, *LANDSAT)
        runs = {n: [self._runs(n, kind) for kind in (DEFAULT, UNTUNED, LOCAL, GLP)] for n in names}
        print_table(
            ["Scene", "ERGAS", "× GLP-FS", "× `local-gain`", "× `--no-tune`",
             "SAM", "SAM of GLP-FS", "Worst e_b"],
            [
                [
                    name,
                    f"{mean(ours):.3f}",
                    *(against(ours, other) for other in (glp, local, untuned)),
                    *(f"{mean(some, 'sam'):.2f}" for some in (ours, glp)),
                    worst_e(ours),
                ]
                for name, (ours, untuned, local, glp) in runs.items()
            ],
        )  # fmt: skip
        for label, group, column, on_average, at_worst in (
            ("clean scenes × GLP-FS", CLEAN, 3, 0.85, 0.88),
            ("noisy scenes × GLP-FS", NOISY, 3, 0.93, 1.03),
            ("× local-gain", CLEAN + NOISY + LANDSAT, 2, 0.97, 1),
            ("× --no-tune", CLEAN + NOISY + LANDSAT, 1, 1, None),
        ):
            ratios = [mean(runs[n][0]) / mean(runs[n][column]) for n in self._present(*group)]
            _print_targets(label, ratios, len(group), on_average, at_worst)
        ratios = [mean(ours) / mean(glp) / RELEASED[name] for name, (ours, *_, glp) in runs.items()]
        _print_targets("× release 370bdab", ratios, 0, None, 1.005)

    def real(self) -> None:
        kinds = {
            "default": DEFAULT,
            "`--no-tune`": UNTUNED,
            "`local-gain`": LOCAL,
            "MTF-GLP-FS": GLP,
        }
        for name in self._present("paris"):
            runs = {label: self._runs(name, kind) for label, kind in kinds.items()}
            keys = "spatial_loss", "d_lambda", "d_s"
            print_table(
                [name, "Spatial loss", "D_λ", "D_S", "Worst e_b"],
                [
                    [label, *(f"{mean(some, key):.3f}" for key in keys), worst_e(some)]
                    for label, some in runs.items()
                ],
            )
            print_target("spatial loss", mean(runs["default"], "spatial_loss"), 0.16)

    def rare(self) -> None:
        """A square of 12 pixels whose spectrum has a dip of 30% near 2200 nm, 15 nm wide."""
        rows = []
        for name in self._present(*CLEAN):
            source = io.loadmat(self._paths[name])
            truth, nm = source["I_GT"].astype("f4"), source["wavelengths"][0]
            centre, square = int(abs(nm - 2200).argmin()), np.s_[61:73, 80:92]
            truth[square] = truth.mean((0, 1)) * (
                1 - 0.3 * np.exp(-0.5 * ((nm - nm[centre]) / 15) ** 2)
            )
            clean, bands = scenes.degraded(truth, nm), [centre - 4, centre + 1, centre + 6]
            background = truth[:40].mean((0, 1))[np.subtract(bands, 1), None, None]
            for label, scene in ((name, clean), (f"{name}, 3% noise", scenes.with_noise(clean))):
                path = self._paths[self._derived("rare", scene)]
                cubes = [np.moveaxis(truth[..., np.subtract(bands, 1)], -1, 0)]
                cubes += [rhopnn.sharpen(path, bands=bands, **kind[0]) for kind in (DEFAULT, GLP)]
                means = [(cube[(slice(None), *square)] / background).mean((1, 2)) for cube in cubes]
                rows.append([label, *(f"{1 - 2 * b / (a + c):.3f}" for a, b, c in means)])
        print_table(["Scene", "True depth", "Default", "MTF-GLP-FS"], rows)

    def sensors(self) -> None:
        """Scenes whose true MTF gain is not the nominal 0.3."""
        runs = {}
        for name in self._present(*CLEAN):
            source = io.loadmat(self._paths[name])
            for gain in (0.15, 0.45):
                scene = source | {"I_MS_LR": scenes.counts(scenes.observed(source["I_GT"], gain))}
                made = self._derived(f"{name}-{gain}", scene)
                kinds = DEFAULT[:1], [{"mtf_gain": 0.3}], GLP
                runs[name, gain] = [self._runs(made, kind) for kind in kinds]
        print_table(
            ["Scene", "True gain", "Measured", "ERGAS × GLP-FS", "With `--mtf-gain 0.3`"],
            [
                [*case, mean(ours, "mtf_gain"), against(ours, glp), against(fixed, glp)]
                for case, (ours, fixed, glp) in runs.items()
            ],
        )

    def geometry(self) -> None:
        """Misregistered copies of the clean scenes, against those scenes as they are."""
        cases = dict.fromkeys(self._present("plains300_warped", "plains300_split"), "plains300")
        for name in self._present(*CLEAN):
            source = io.loadmat(self._paths[name])
            cases[self._derived(f"{name}, random field", scenes.with_jitter(source))] = name
            second = scenes.displaced(source, -1.1, 2.3, from_nm=1400)
            cases[self._derived(f"{name}, shift from 1400 nm", second)] = name
        runs = {
            name: [
                self._runs(name, DEFAULT[:1]),
                self._runs(name, UNTUNED, register="off"),
                *(self._runs(aligned, kind) for kind in (DEFAULT[:1], UNTUNED)),
            ]
            for name, aligned in cases.items()
        }
        print_table(
            ["Scene", "ERGAS × aligned", "With `--register off`", "Worst e_b"],
            [
                [name, against(ours, aligned), against(off, untuned), worst_e(ours)]
                for name, (ours, off, aligned, untuned) in runs.items()
            ],
        )
        worst = max(mean(ours) / mean(aligned) for ours, _, aligned, _ in runs.values())
        print_target("misregistered × aligned, worst", worst, 1.06)

    def guides(self) -> None:
        """Under several bands, the baseline is GLP-HS."""
        clean, others = self._present(*GUIDED), {}
        for name in self._present(*GUIDED[:3]):
            others[f"{name}, 3% noise"] = scenes.with_noise(io.loadmat(self._paths[name]))
        noisy = list(others)
        for name in self._present(*CLEAN[:2]):
            source = io.loadmat(self._paths[name])
            others[f"{name}, RGB photo"] = scenes.as_photo(source)
            others[f"{name}, Sentinel-2 stack"] = scenes.as_sentinel_stack(source)
        for name in self._present(*LANDSAT):  # its first three bands are the visible ones
            truth = io.loadmat(self._paths[name])["I_GT"][:396, :396]
            images = truth[..., 3:], scenes.observed(truth[..., 3:]), truth[..., :3]
            others[f"{name}, infrared"] = dict(
                zip(("I_GT", "I_MS_LR", "I_PAN"), images, strict=True)
            )
        names = [*clean, *(self._derived(*item) for item in others.items())]
        runs = {name: [self._runs(name, kind) for kind in (DEFAULT, GLP, LOCAL)] for name in names}
        print_table(
            ["Scene", "ERGAS × GLP-HS", "× `local-gain`"],
            [
                [n, against(ours, glp), against(ours, local)]
                for n, (ours, glp, local) in runs.items()
            ],
        )
        for label, group, *targets in (
            ("clean", clean, 7, 0.8, 0.99),
            ("noisy", noisy, 3, 0.87, 0.97),
        ):
            ratios = [mean(runs[name][0]) / mean(runs[name][1]) for name in group]
            _print_targets(f"{label} × GLP-HS", ratios, *targets)

    def poor(self) -> None:
        """Guides that fit badly, over soft, usual and sharp sensors; and NEON's real photos."""
        faults, gains, runs = ("parallax", "half", "all"), (0.1, 0.3, 0.55), {}
        for name, fault, gain in product(self._present(*CLEAN[:2]), faults, gains):
            scene = scenes.poorly_guided(io.loadmat(self._paths[name]), fault, gain)
            made = self._derived(f"{name}-{fault}-{gain}", scene)
            runs[name, fault, gain] = [self._runs(made, x) for x in (UNTUNED, GLP, INTERPOLATED)]
        ratios = {k: [mean(ours) / mean(x) for x in others] for k, (ours, *others) in runs.items()}
        print_table(
            ["Scene", "Fault of the guide", *(f"Gain {gain}" for gain in gains)],
            [
                [*case, *("{:.2f} / {:.2f}".format(*ratios[(*case, gain)]) for gain in gains)]
                for case in dict.fromkeys(key[:2] for key in ratios)
            ],
        )
        useful = [ratio for key, ratio in ratios.items() if key[1] != "all"]
        _print_targets("× the baseline", [ratio[0] for ratio in useful], 12, 0.92, 1.05)
        _print_targets("× interpolation", [ratio[1] for ratio in useful], 0, None, 1)
        _print_targets("× interpolation, all", [r[1] for r in ratios.values()], 0, None, 1.05)
        photos = [[self._runs(n, x) for x in (DEFAULT, GLP)] for n in self._present(*NEON)]
        _print_targets("NEON × the baseline", [mean(a) / mean(b) for a, b in photos], 2, 0.93, 0.97)

    def bundles(self) -> None:
        moves = [(LANDSAT[0], other) for other in LANDSAT[1:]] + [("plains300", "plains300_other")]
        runs = {
            (tuned_on, name): (self._runs(name, [{}], tuned_on), self._runs(name, DEFAULT[:1]))
            for tuned_on, name in moves
            if len(self._present(tuned_on, name)) == 2
        }
        print_table(
            ["Tuned on", "Applied to", "ERGAS × its own tuning", "Worst e_b"],
            [[*move, against(moved, own), worst_e(moved)] for move, (moved, own) in runs.items()],
        )

    def band_by_band(self) -> None:
        """On three bands, since the paper's schedule is slow."""
        kinds = {
            "`--preset paper`": [{"preset": "paper"}],
            "`--components all`": [{"components": "all"}],
            "default": DEFAULT[:1],
            "MTF-GLP-FS": GLP,
        }
        runs = {
            label: self._runs("pines", kind, bands=[21, 22, 41]) for label, kind in kinds.items()
        }
        print_table(
            ["pines, 3 bands", "ERGAS × GLP-FS", "SAM", "D_ρ", "Worst e_b"],
            [
                [
                    label,
                    against(some, runs["MTF-GLP-FS"]),
                    *(f"{mean(some, key):.3f}" for key in ("sam", "d_rho")),
                    worst_e(some),
                ]
                for label, some in runs.items()
            ],
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    with TemporaryDirectory() as scratch, ProcessPoolExecutor() as workers:
        tables = Tables(Path(sys.argv[1]), Path(scratch), workers)
        for table in sys.argv[2:] or [name for name in vars(Tables) if name[0] != "_"]:
            getattr(tables, table)()
