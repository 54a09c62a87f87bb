"""Observes drawn ground with random sensors, and prepares it exactly as a real scene is."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from rhopnn_runtime.image.windows import whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.components.images import describe_spectra
from rhopnn_scenes.fusion.methods.local_gain import DEFAULT, LocalGain
from rhopnn_scenes.fusion.methods.model import Model, Standardised
from rhopnn_scenes.image.raster import from_array
from rhopnn_scenes.registration.shift import measure_shift
from rhopnn_scenes.registration.stages import with_scatter_again
from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN
from rhopnn_train.pretraining.delivery import delivered
from rhopnn_train.pretraining.ground import CHANNELS, draw_ground

_RESAMPLED_SHARE = 0.4
_SMALLEST_SIDE = 120  # guide pixels


class Example(NamedTuple):
    inputs: Tensor  # (2, H + 16, W + 16)
    error: Tensor  # (H, W): the truth minus the estimate, of a size near 1
    # Per axis, the part of a correction that back-projection takes out again.
    seen: tuple[Tensor, ...]


def draw_examples(random: Generator, ratio: float) -> list[Example]:
    """The strongest components of one drawing."""
    hs_size = int(max(_SMALLEST_SIDE, 16 * ratio) // (2 * ratio) * 2)
    size = int(hs_size * ratio)
    ground = draw_ground(random, size)
    gain = NOMINAL_MTF_GAIN if random.random() < 0.4 else random.uniform(0.07, 0.5)
    rows, columns = (
        Axis(ratio, (ratio - 1) / 2 + random.uniform(-0.5, 0.5), hs_size, size) for _ in range(2)
    )
    sampling = Sampling(rows, columns, gain)

    guide = ground[0] / ground[0].std()
    if random.random() < 0.3:  # a real guide is often softer than the detail that is wanted
        guide = ndimage.gaussian_filter(guide, random.uniform(0.3, 0.6))
    guide = guide + _log_uniform(random, 0.005, 0.15) * random.standard_normal(guide.shape)

    spectra = (ground - ground.mean((1, 2), keepdims=True)).reshape(CHANNELS, -1)
    axes = np.linalg.eigh(spectra @ spectra.T)[1][:, ::-1]
    truths = (axes.T @ spectra).reshape(ground.shape)
    is_resampled = random.random() < _RESAMPLED_SHARE
    lows = (
        delivered(random, truths, sampling)
        if is_resampled
        else np.stack([*map(sampling.down, truths)])
    )
    if random.random() < 0.5:
        lows += _log_uniform(random, 0.002, 0.04) * lows[1].std() * random.normal(size=lows.shape)

    pair = from_array(lows, "HS"), from_array(guide, "PAN"), (rows, columns), tuple(range(CHANNELS))
    scene = Scene(*pair).with_geometry(mtf_gain=gain)
    if is_resampled:  # its blur and its scatter are measured, with all the error that this has
        scene = with_scatter_again(scene.with_geometry(mtf_gain=measure_shift(scene, True).gain))
    valid, sampling = np.ones(sampling.hs_shape, bool), scene.sampling
    context = [describe_spectra(low, valid) for low in lows]
    model = Model(scene, DEFAULT, HostArrays(), context)
    seen = tuple(
        torch.tensor((up.matrix @ inverse.matrix @ down.matrix).toarray(), dtype=torch.float32)
        for up, inverse, down in zip(sampling.up, sampling.inverse, sampling.down, strict=True)
    )
    return [
        Example(*_inputs_and_error(model, Standardised.of(low, valid), truth), seen)
        for low, truth in zip(lows[:-1], truths[:-1], strict=True)
    ]


def _inputs_and_error(model: Model, low: Standardised, truth: np.ndarray) -> tuple[Tensor, Tensor]:
    band, recipe, sampling = model.prepare(low), model.recipe, model.sampling
    assert isinstance(recipe, LocalGain)
    terms, detail = recipe.terms(band.low, band.footprint), np.empty(truth.shape, np.float32)
    inputs = recipe.expand(terms, whole(truth.shape))[1]
    fused = recipe.fuse(terms, band.footprint, None, detail)
    assert fused
    estimate = detail + sampling.up(fused.smooth)
    error = (truth - band.level) / band.scale - estimate
    size = np.hypot(error.std(), 0.1 * inputs[0].std())
    return torch.tensor(np.stack(inputs) / size).float(), torch.tensor(error / size).float()


def _log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
