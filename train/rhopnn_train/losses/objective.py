"""The spectral and the spatial terms of the loss."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rhopnn_scenes.fusion.methods.method import Training
from rhopnn_scenes.image.correlation import Floors
from rhopnn_scenes.settings import Settings
from rhopnn_train.losses.batch import Batch
from rhopnn_train.losses.correlation import box_sum, centred

Correlation = Callable[[Tensor, Tensor, Tensor, int, Floors], Tensor]


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / weights.sum().clamp(min=1)


def spectral_loss(fused: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """L_λ, and L_λ over that of plain interpolation on the same pixels."""
    reduced = batch.down_rows @ fused @ batch.down_columns.mT
    loss = _mean((reduced - batch.low).abs(), batch.weights)
    return loss, loss / _mean(batch.exp_error, batch.weights).clamp(min=1e-12)


def reduced_scale_loss(correction: Tensor, batch: Batch) -> Tensor:
    """The squared error against the real HS, as a share of that without the correction."""
    before = batch.down_rows @ batch.base @ batch.down_columns.mT - batch.low
    after = before + batch.down_rows @ correction @ batch.down_columns.mT
    return _mean(after**2, batch.weights) / (_mean(before**2, batch.weights) + 1e-6)


def spatial_loss(rho: Tensor, batch: Batch, kind: str) -> Tensor:
    """`abs` is the paper's. `signed` asks for the polarity seen at HS resolution."""
    return _mean(1 - (rho.abs() if kind == "abs" else rho * batch.sign), batch.valid)


def incoherence(fused: Tensor, batch: Batch, window: int) -> Tensor:
    """The share of local detail that is not the guide's detail times the local gain.

    Near its minimum this is 1 - ρ, but it cannot be lowered by injecting too much.
    """
    detail, guide, start = (
        centred(x, batch.valid, window) for x in (fused, batch.guide, batch.base)
    )
    energy = box_sum(start * start, window) + Training.quiet_variance * window**2
    return _mean(box_sum((detail - batch.gain * guide) ** 2, window) / energy, batch.valid) / 2


class Losses(NamedTuple):
    objective: Tensor
    error: float  # L_λ/E
    spatial: float  # L_S
    is_finite: bool


class Objective:
    def __init__(
        self, settings: Settings, training: Training, window: int, correlation: Correlation
    ) -> None:
        self._settings, self._window, self._correlation = settings, window, correlation
        self._squares = training.squares_the_error
        self._floors = training.quiet_variance * window**2, 1e-10 * window**2

    def __call__(self, correction: Tensor, batch: Batch, on: bool, beta: float) -> Losses:
        settings, fused = self._settings, batch.base + correction
        loss, error = spectral_loss(fused, batch)
        objective = error**2 if self._squares else loss
        if settings.anchor:
            objective = objective + settings.anchor * _mean(correction**2, batch.valid)
        rho = self._correlation(
            fused if on else fused.detach(), batch.guide, batch.valid, self._window, self._floors
        )
        spatial = spatial_loss(rho, batch, settings.spatial_loss)
        if on:
            objective = objective + beta * spatial
            if settings.coherence:
                objective = objective + settings.coherence * incoherence(fused, batch, self._window)
        # Reading a value waits for a GPU, so all are read at once.
        total, *values = torch.stack([objective + spatial, error, spatial]).detach().tolist()
        return Losses(objective, values[0], values[1], math.isfinite(total))
