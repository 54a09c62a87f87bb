"""Estimates what the published schedule would take on this machine, for 1200 x 1200 x 159.

It times plain float32 torch steps, and multiplies them by the paper's step counts. Losses and
file access are left out, so the estimate is a lower bound.
"""

import timeit

import torch
from torch import nn

from rhopnn_runtime.method.network import LAYERS

# The scene is four batches of four 300 x 300 patches. The paper reports a mean of 47 steps a band,
# and 400 epochs for the first.
STEPS, FORWARD_PASSES = 159 * 47 + 400 * 4, 159 * 4

if __name__ == "__main__":
    first, second, third = (
        nn.Conv2d(inputs, outputs, size, padding=size // 2, padding_mode="reflect")
        for outputs, inputs, size, _ in LAYERS.values()
    )
    network = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), third)
    batch = torch.rand(4, 2, 300, 300)
    step, forward = (
        min(timeit.repeat(work, number=1, repeat=3))
        for work in (
            lambda: network(batch).mean().backward(),
            torch.no_grad()(lambda: network(batch)),
        )
    )
    print(f"{(STEPS * step + FORWARD_PASSES * forward) / 3600:.1f} hours")
