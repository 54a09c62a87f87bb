import subprocess
import sys

import numpy as np
import torch
from safetensors.numpy import load_file

from rhopnn_runtime.method.network import check_weights
from rhopnn_train.network.pnn import Pnn
from rhopnn_train.pretraining.examples import draw_examples
from rhopnn_train.pretraining.training import RATIOS, pretrain


def test_the_script_is_seeded():
    command = [sys.executable, "-m", "rhopnn_train.pretraining", "coarse", "w.safetensors"]
    subprocess.run([*command, "--drawings", "1", "--steps", "40", "--seed", "3"], check=True)
    weights = load_file("w.safetensors")
    check_weights(weights)
    again = pretrain(RATIOS["coarse"], 1, 40, 3)
    np.testing.assert_allclose(weights["conv3.weight"], again["conv3.weight"], atol=1e-4)


def test_training_removes_a_part_of_the_error_in_its_drawings():
    weights, random = pretrain(RATIOS["coarse"], 1, 100, 3), np.random.default_rng(3)
    tensors, before, after = {key: torch.tensor(value) for key, value in weights.items()}, 0, 0
    for inputs, error, (rows, columns) in draw_examples(random, random.choice(RATIOS["coarse"])):
        (correction,) = torch.func.functional_call(Pnn(), tensors, inputs[None])
        before += error.square().sum()
        after += (error - correction + rows @ correction @ columns.T).square().sum()
    assert after < 0.98 * before
