"""Supervised training on drawn scenes, whose truth is known."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.func import functional_call

from rhopnn_runtime.method.network import HALO, Weights
from rhopnn_train.network.pnn import Pnn
from rhopnn_train.pretraining.examples import Example, draw_examples
from rhopnn_train.pretraining.symmetric import SymmetricWeights

# The ratios that each shipped set is drawn from. They reach beyond its own, to keep it general.
RATIOS = {"fine": (1.5, 2, 2, 2, 2.5, 3, 3, 3, 4, 6), "coarse": (3, 4, 4, 5, 6, 6, 6, 8, 10, 12)}
_BATCH, _SIDE = 6, 58
_LEARNING_RATE, _FIRST_LAYER_RATE = 1e-3, 3
_SEEN_WEIGHT = 0.1  # keeps the correction from changing what the HS sensor would see


def pretrain(ratios: Sequence[float], drawings: int, steps: int, seed: int) -> Weights:
    """The same arguments give the same weights, on one machine and with one thread count."""
    random = np.random.default_rng(seed)
    pool = [x for _ in range(drawings) for x in draw_examples(random, float(random.choice(ratios)))]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        weights, network = SymmetricWeights(), Pnn()
    optimiser = torch.optim.Adam([{"params": [p]} for p in weights.parameters()], betas=(0.9, 0.99))
    rates = [_FIRST_LAYER_RATE * _LEARNING_RATE, _LEARNING_RATE, _LEARNING_RATE]
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rates, total_steps=steps, pct_start=0.05, cycle_momentum=False
    )
    for _ in range(steps):
        patches = [_patch(pool[index], random) for index in random.integers(len(pool), size=_BATCH)]
        inputs, error, rows, columns = map(torch.stack, zip(*patches, strict=True))
        correction = functional_call(network, weights(), inputs)
        # The loss is taken after back-projection, or the network would learn what that removes.
        seen = rows @ correction @ columns.mT
        left = (correction - seen - error).square() + _SEEN_WEIGHT * seen.square()
        loss = (left.mean((1, 2)) / (error.square().mean((1, 2)) + 0.5)).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights.parameters(), 1)
        optimiser.step()
        schedule.step()
    return {name: tensor.detach().numpy() for name, tensor in weights().items()}


def _patch(example: Example, random: Generator) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A random window of an example, turned and mirrored at random."""
    top, left = random.integers(len(example.error) - _SIDE, size=2)
    ys, xs = slice(top, top + _SIDE), slice(left, left + _SIDE)
    inputs = example.inputs[:, top : ys.stop + 2 * HALO, left : xs.stop + 2 * HALO]
    error, rows, columns = example.error[ys, xs], example.seen[0][ys, ys], example.seen[1][xs, xs]
    if random.random() < 0.5:
        inputs, error, rows, columns = inputs.mT, error.mT, columns, rows
    if random.random() < 0.5:
        inputs, error, rows = inputs.flip(1), error.flip(0), rows.flip(0, 1)
    if random.random() < 0.5:
        inputs, error, columns = inputs.flip(2), error.flip(1), columns.flip(0, 1)
    return inputs, error, rows, columns
