"""Projects the time of a whole PRISMA scene from a real run on a small made-up one.

`bench` prints only what it measures. Its JSON keeps these figures for the programs that read them.
"""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rhopnn.runs.job import Job
from rhopnn.runs.request import Request
from rhopnn.runs.run import run
from rhopnn_runtime.errors import RhopnnWarning
from rhopnn_scenes.fusion.components.basis import MOST_COMPONENTS
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.regression import mixed
from rhopnn_scenes.scene.sampling import Axis, Sampling

PRISMA_BANDS, PRISMA_PIXELS = 234, 7260 * 7314  # its frame, which has empty corners
PRISMA_COMPONENTS = MOST_COMPONENTS
RATIO, _BANDS, _MATERIALS = 6, 12, 8
_SMALLEST_SIDE, _LARGEST_SIDE = 12, 600  # HS pixels


def seconds_around_the_network(
    options: dict[str, Any], pixels_per_second: float, seconds: float
) -> dict[str, float]:
    """By stage. `options` name a back end, whose network alone has the given speed.

    The small run's fixed costs are scaled up with the rest, so the result errs on the slow side.
    """
    side = int(np.clip((pixels_per_second * seconds) ** 0.5 / RATIO, _SMALLEST_SIDE, _LARGEST_SIDE))
    request = Request(
        {**options, "no_tune": True, "components": PRISMA_COMPONENTS, "progress": False}
    )
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", RhopnnWarning)
        result = run(Job(request, *made_up_pair(side, _BANDS), Path(folder, "bench.tif"))).result
    assert result
    taken, pixels = result.seconds, (side * RATIO) ** 2
    area = PRISMA_PIXELS / pixels
    each_band, network = (
        area * PRISMA_BANDS / _BANDS,
        len(result.components) * pixels / pixels_per_second,
    )
    stages = {
        "register": taken["register"] * area**0.5,  # most of it looks at a bounded sample
        "components": max(taken["infer"] - network, 0) * area + taken["components"] * area,
        "host_work": (taken["read"] + taken["prepare"]) * each_band,
        "mixing_and_transfers": (taken["mix"] + taken["check"]) * each_band,
        "writing": taken["write"] * each_band,
    }
    return {name: round(value, 1) for name, value in stages.items()}


def made_up_pair(side: int, bands: int) -> tuple[np.ndarray, np.ndarray]:
    random, axis = np.random.default_rng(0), Axis.nested(RATIO, side)
    sampling = Sampling(axis, axis, 0.3)
    noise = random.standard_normal((_MATERIALS, *sampling.guide_shape), np.float32)
    shares = np.array([*map(blur(sampling.guide_shape, 2.0), noise)])
    spectra = random.random((bands, _MATERIALS)) ** 4
    cube = mixed(spectra, np.array([*map(sampling.reduce, shares)]))
    cube += 0.001 * random.standard_normal(cube.shape, np.float32)
    pan = mixed(spectra.mean(axis=0), shares)
    return (9000 + 5000 * cube).astype(np.uint16), (9000 + 5000 * pan).astype(np.uint16)
