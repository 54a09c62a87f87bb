"""What the paper's schedule would cost on this machine, and how fast it multiplies matrices."""

import timeit
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from rhopnn_export.graph import build_graph
from rhopnn_runtime.network.architecture import LAYERS
from rhopnn_runtime.network.scaling import Scaling
from rhopnn_runtime.scene.opening import open_scene
from rhopnn_runtime.settings import make_settings
from rhopnn_train.losses.correlation import torch_correlation
from rhopnn_train.losses.objective import Objective
from rhopnn_train.tuning.learner import Learner
from rhopnn_train.tuning.patches import Regions

FLOP_PER_PIXEL = 2 * sum(int(np.prod(shape)) for shape in LAYERS.values())
# For 1200 x 1200 x 159, which is four batches of four 300 x 300 patches: the paper's mean of 47
# steps a band, and 400 epochs for the first.
_STEPS, _FORWARD_PASSES = 159 * 47 + 400 * 4, 159 * 4


def best_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


class Baseline(NamedTuple):
    step_seconds: float
    schedule_seconds: float  # without losses or I/O, so a lower bound
    gflops: dict[str, float]


def baseline() -> Baseline:
    """Times plain float32 torch with reflection padding, as research code runs it."""
    first, second, third = (
        nn.Conv2d(inputs, outputs, size, padding=size // 2, padding_mode="reflect")
        for outputs, inputs, size, _ in LAYERS.values()
    )
    network, batch = (
        nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), third),
        torch.rand(4, 2, 300, 300),
    )
    step = best_seconds(lambda: network(batch).mean().backward())
    forward = best_seconds(torch.no_grad()(lambda: network(batch)))
    gflops = {}
    for name in ("float32", "bfloat16")[: 1 + torch.ops.mkldnn._is_mkldnn_bf16_supported()]:
        square = torch.rand(1536, 1536).to(getattr(torch, name))
        gflops[name] = 2 * 1536**3 / 1e9 / best_seconds(lambda square=square: square @ square)
    return Baseline(step, _STEPS * step + _FORWARD_PASSES * forward, gflops)


def paper_step_seconds(path: Path) -> float:
    """One step of `--preset paper`, with both losses and the optimiser."""
    scene, settings = open_scene(path), make_settings({"preset": "paper"})
    patches = next(Regions(scene, Scaling.for_preset("paper", scene)).bands(0))
    batch = patches.draw(
        np.random.default_rng(0), settings.batch_size, settings.patch_size, settings.border
    )
    learner = Learner(
        settings, Objective(settings, 6, torch_correlation), torch.device("cpu"), "float32"
    )
    return best_seconds(lambda: learner.descend(learner.measure(batch, True, settings.beta)))


def openvino_megapixels_per_second(side: int = 240) -> float | None:
    """In the precision that OpenVINO picks for this CPU. None if it is not installed."""
    try:
        import openvino
    except ImportError:
        return None
    core = openvino.Core()
    compiled = core.compile_model(core.read_model(build_graph(tile_size=side)), "CPU")
    tile = np.random.default_rng(0).random((1, 2, side + 16, side + 16), np.float32)
    return 5 * side**2 / 1e6 / best_seconds(lambda: [compiled(tile) for _ in range(5)])
