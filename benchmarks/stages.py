"""Turns off each stage and special case in turn, and prints what that costs.

    python benchmarks/stages.py SCENES_FOLDER DATA_FOLDER [LABEL ...]

Each figure is the error without the stage over the error with it, on the scene of its group where
that is largest. The runs are untuned, on about 30 bands of each scene. For real pairs, which have
no truth, it counts those that are harmed.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest import mock

os.environ["OMP_NUM_THREADS"] = "1"  # runs go side by side instead

import numpy as np
from scipy import io

import real_pairs
import rhopnn
import scenes
import troubles
from processes import print_table
from rhopnn_scenes.fusion.methods import catalogue

FUSION, REGISTRATION = "rhopnn_scenes.fusion.", "rhopnn_scenes.registration."


def without_stage(name: str) -> object:
    default = catalogue.DEFAULT
    kept = replace(default, stages=tuple(s for s in default.stages if s.__name__ != name))
    return mock.patch.multiple(catalogue, DEFAULT=kept, _BY_PRESET={("fast", "own"): kept})


def patched(target: str, value: object) -> Callable:
    return partial(mock.patch, target, value)


OFF = {
    name: partial(without_stage, name)
    for name in (
        "repeats", "shifts", "trouble", "field", "field_of_noise", "guide_bands", "scatter",
        "useless_guide", "sharpness",
    )
} | {
    "spectrometers": patched(REGISTRATION + "stages.find_spectrometers", lambda _: ()),
    "a photo's gamma": patched(REGISTRATION + "stages.measure_gamma", lambda _: 1.0),
    "waves of scatter": patched(REGISTRATION + "scatter._MOST_WAVES", 0),
    "outlying detail": patched("rhopnn_runtime.method.local_gain._STANDS_OUT", 1e6),
    "stripes": patched(FUSION + "components.basis.find_stripes", lambda *_: {}),
    "gain by spectrum": patched(FUSION + "components.images.CONTEXT_IMAGES", 0),
    "the guide's noise": patched(FUSION + "methods.local_gain.damp_noise", lambda *_: None),
    "the cube's noise": patched(FUSION + "methods.numbers._DENOISING", 0),
    "curve of colour": patched(FUSION + "guide.colour_fit._EVIDENCE", 0),
    "local mix": patched(FUSION + "guide.local_mix.LocalMix._earned", lambda *_: 0.0),
}  # fmt: skip


def _toolbox(scene: dict) -> Callable[[], float]:
    step = scene["I_GT"].shape[-1] // 30 + 1
    hs, truth = (np.moveaxis(scene[key][..., ::step], -1, 0) for key in ("I_MS_LR", "I_GT"))
    ratio, guide = truth.shape[1] // hs.shape[1], np.moveaxis(np.atleast_3d(scene["I_PAN"]), -1, 0)
    inner = np.pad(np.ones(np.subtract(truth.shape[1:], 20), bool), 10)
    return partial(_error, hs, guide, truth, inner, config={"phase": ratio // 2})


def _error(
    hs: np.ndarray, guide: np.ndarray, truth: np.ndarray, at: np.ndarray, **options
) -> float:
    fused = rhopnn.sharpen(hs, guide, no_tune=True, dtype="float32", **options)
    return troubles.error(np.ma.filled(fused, np.nan), truth, at)


def _harmed(pair: tuple[Path, Path]) -> float:
    count = len(real_pairs.bands_of(pair[0]))
    return real_pairs.measure(*pair, no_tune=True, bands=range(1, count, count // 12 + 1)).found


def _rough(source: dict) -> Iterator[tuple[str, Callable[[], float]]]:
    truth = np.moveaxis(source["I_GT"][..., :: source["I_GT"].shape[-1] // 24 + 1], -1, 0)
    clean = troubles.Troubled.clean(truth, np.moveaxis(np.atleast_3d(source["I_PAN"]), -1, 0))
    for kind in troubles.KINDS:
        pair = kind(clean)
        run = partial(_error, pair.hs(), pair.guide, truth, pair.spared() | pair.touched())
        yield kind.__name__, run


@cache
def groups(folder: Path, data: Path) -> dict[str, dict[str, Callable[[], float]]]:
    def load(name: str) -> dict:
        return io.loadmat(folder / f"{name}.mat")

    def named(*names: str) -> dict:
        return {name: _toolbox(load(name)) for name in names}

    pines, airport = load("pines"), load("airport")
    faults = ("parallax", 0.3), ("half", 0.55), ("all", 0.55)
    return {
        "Clean": named("pines_noisy", "airport", "pavia_guided", "paris_guided", "hysu_guided")
        | {
            "photo": _toolbox(scenes.as_photo(pines)),
            "noisy guide": _toolbox(scenes.with_noise(load("airport_guided"))),
            "split": _toolbox(scenes.displaced(airport, -1.1, 2.3, from_nm=1400)),
            "guide's bands apart": _toolbox(scenes.with_bands_apart(load("airport_r3"))),
            "jitter": _toolbox(scenes.with_jitter(pines)),
        },
        "Resampled": named("pines_nearest", "airport_bilinear", "airport_r3_nearest")
        | named("hysu_guided_nearest", "paris_guided_cubic"),
        "Rough": {f"airport {k}": run for k, run in _rough(load("airport_guided"))}
        | {f"pines {k}": run for k, run in _rough(pines)},
        "Poorly guided": {f[0]: _toolbox(scenes.poorly_guided(airport, *f)) for f in faults}
        | named("neon_r2", "neon_r4"),
        "Real": {
            name: partial(_harmed, pair)
            for name, pair in real_pairs.pairs(data).items()
            if name in ("MLBS_6", "OSBS_28", "spain_trees")
        },
    }


def errors(folders: tuple[Path, Path], label: str | None) -> dict[str, np.ndarray]:
    warnings.simplefilter("ignore")
    runs = groups(*folders)
    with OFF[label]() if label else warnings.catch_warnings():
        return {name: np.array([run() for run in group.values()]) for name, group in runs.items()}


if __name__ == "__main__":
    labels = sys.argv[3:] or list(OFF)
    with ProcessPoolExecutor() as pool:
        usual, *others = pool.map(partial(errors, (*map(Path, sys.argv[1:3]),)), [None, *labels])
    truthful = [name for name in usual if name != "Real"]
    print_table(
        ["Turned off", *truthful, "Real pairs harmed"],
        [
            [label, *(f"{max(off[n] / usual[n]):.2f}" for n in truthful), off["Real"].sum()]
            for label, off in zip(labels, others, strict=True)
        ],
    )
