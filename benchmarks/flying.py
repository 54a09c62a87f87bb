"""Scores a stream on a sensor that has changed since it was tuned, and on real pairs.

    python benchmarks/flying.py SCENES_FOLDER [DATA_FOLDER]

The scenes are those of quality.py, and the data those of real_pairs.py. It also scores two products
that are made of mixes.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import io, ndimage

import real_pairs
import rhopnn
import troubles
from processes import print_table

SCENES, RATIO = ("pines", "airport", "plains300"), 6
OPTIONS = {"config": {"phase": RATIO // 2}, "dtype": "float32"}
LIMITS = {"jitter of 1 pixel": 1.2}


def streamed(
    bundle: rhopnn.Bundle, cube: np.ndarray, guide: np.ndarray, **options: object
) -> tuple[np.ndarray, float, set[str]]:
    """The pixels, the worst spectral error, and the faults."""
    with rhopnn.Session(bundle, dtype="float32") as session:
        stream = session.stream([(cube, guide)], **options)
        parts, errors, faults = zip(
            *((x, np.nanmax(stream.errors), stream.health.faults) for x in stream), strict=True
        )
    return np.ma.concatenate(parts, axis=1), max(errors), set().union(*faults)


def changes(
    truth: np.ndarray, guide: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """A name, the cube, the guide, and the factor on the truth."""
    random = np.random.default_rng(1)
    blurred = ndimage.gaussian_filter(truth, RATIO * 0.494, mode="nearest", axes=(1, 2))
    places = RATIO // 2 + RATIO * np.indices(np.array(guide.shape) // RATIO)
    along = places[0, :, :1] / len(guide)

    def seen(down: object = 0, right: object = 0) -> np.ndarray:
        at = places[0] + down, places[1] + right
        return np.array([ndimage.map_coordinates(band, at, mode="nearest") for band in blurred])

    clean, jitter = (
        seen(),
        ndimage.gaussian_filter1d(random.normal(size=(2, len(along), 1)), 4, axis=1),
    )
    hot = clean.copy()
    hot[len(hot) // 3, :, 7] = 65535
    yield "none", clean, guide, 1
    yield "drift to 3 pixels", seen(-2 * along, 3 * along), guide, 1
    yield "a step of 2 pixels", seen(2, 0), guide, 1
    yield "jitter of 1 pixel", seen(*jitter / jitter.std()), guide, 1
    yield "the cube at a quarter", clean / 4, guide, 1 / 4
    yield "the guide at a third", clean, guide / 3, 1
    yield "a hot element", hot, guide, 1
    yield "a guide of noise", clean, random.normal(guide.mean(), guide.std(), guide.shape), 1
    yield "a guide of other ground", clean, guide[::-1, ::-1], 1


def troubled(truth: np.ndarray, guide: np.ndarray) -> Iterator[tuple[str, float, float, set[str]]]:
    truth, guide = (
        np.concatenate([x, x[..., ::-1, :], x], -2) for x in (truth[:: len(truth) // 30], guide)
    )
    inner, others = (
        np.pad(np.ones(np.subtract(guide.shape, 20), bool), 10),
        np.arange(len(truth)) != len(truth) // 3,
    )
    for name, cube, sharp_image, factor in changes(truth, guide):
        if name == "none":
            bundle = rhopnn.tune(cube, sharp_image, config=OPTIONS["config"])
        sharp, _, faults = streamed(bundle, cube, sharp_image)
        ours, applied, plain = (
            troubles.error(np.asarray(x)[others], truth[others] * factor, inner)
            for x in (
                sharp,
                rhopnn.apply(bundle, cube, sharp_image, **OPTIONS),
                rhopnn.sharpen(cube, guide, method="exp", register="off", **OPTIONS),
            )
        )
        yield name, ours / applied, ours / plain, faults


def products(path: Path, stored: dict) -> list[str]:
    """The RMS error of NDVI, and of a matched filter for the brightest pixels' spectrum."""
    cube, truth = (np.moveaxis(stored[key], -1, 0).astype(float) for key in ("I_MS_LR", "I_GT"))
    red, near = (
        np.eye(len(cube))[abs(stored["wavelengths"].ravel() - nm).argmin()] for nm in (665, 860)
    )
    pixels = cube.reshape(len(cube), -1)
    target = pixels[:, pixels.sum(axis=0).argsort()[-5:]].mean(axis=1) - pixels.mean(axis=1)
    covariance = np.cov(pixels)
    weights = np.linalg.solve(covariance + 0.01 * np.diag(covariance.diagonal()), target)
    mixes = np.array([near - red, near + red, weights / (weights @ target)])
    plain = rhopnn.sharpen(path, method="exp", dtype="float32")
    found = streamed(rhopnn.tune(path), cube, stored["I_PAN"], mixes=mixes, networks=0)[0]
    true, *made = (
        np.array([x[0] / x[1], x[2]])
        for x in (np.tensordot(mixes, truth, 1), found, np.tensordot(mixes, plain, 1))
    )
    errors = np.sqrt(((np.array(made) - true)[..., 10:-10, 10:-10] ** 2).mean((2, 3)))
    return [path.stem, *(f"{error:.3f}" for error in errors.T.ravel())]


def real(name: str, files: tuple[Path, Path]) -> list[object]:
    try:
        bundle = rhopnn.tune(*files)
        cube, guide = map(real_pairs.bands_of, files)
        sharp, error, faults = streamed(bundle, cube, guide)
    except rhopnn.InputError as refusal:
        return [name, "", "", "", f"refused: {refusal}"]
    ripple = real_pairs.nyquist_share(sharp[:: len(cube) // 30 + 1], bundle.ratio)
    ripple /= real_pairs.nyquist_share(guide, bundle.ratio)
    bias = (abs(sharp.mean((1, 2)) - cube.mean((1, 2))) / (cube.std((1, 2)) + 1e-9)).max()
    return [name, *(f"{x:.2f}" for x in (error, ripple, bias)), ", ".join(sorted(faults))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paths = [path for name in SCENES if (path := Path(sys.argv[1], f"{name}.mat")).exists()]
    scenes, rows = [*map(io.loadmat, paths)], []
    each = [
        [*troubled(np.moveaxis(x["I_GT"], -1, 0).astype("f4"), x["I_PAN"].astype("f4"))]
        for x in scenes
    ]
    for results in zip(*each, strict=True):
        (name, *_), applied, plain, faults = zip(*results, strict=True)
        is_useless = name.startswith("a guide")
        holds = (
            max(plain) <= 1.05 and all(faults)
            if is_useless
            else max(applied) <= LIMITS.get(name, 1.1)
        )
        holds &= name != "none" or not any(faults)
        named = ", ".join(sorted(set().union(*faults)))
        rows.append(
            [name, f"{max(applied):.2f}", f"{max(plain):.2f}", named, "met" if holds else "MISSED"]
        )
    print_table(["Change", "× `apply`", "× interpolation", "Faults", "Target"], rows)
    head = ["Scene", "NDVI", "by interpolation", "Matched filter", "by interpolation"]
    print_table(head, [products(*one) for one in zip(paths, scenes, strict=True)])
    if sys.argv[2:]:
        pairs = real_pairs.pairs(Path(sys.argv[2])).items()
        print_table(
            ["Real pair", "Worst `e_b`", "Ripple", "Bias", "Faults"], [real(*x) for x in pairs]
        )
