import subprocess
import sys

import numpy as np
from safetensors.numpy import load_file

from rhopnn_runtime.network.architecture import check_weights, reference_forward
from rhopnn_train.pretraining.examples import draw_examples
from rhopnn_train.pretraining.training import RATIOS, pretrain


def test_the_script_is_seeded_and_learns_from_its_drawings():
    command = [sys.executable, "-m", "rhopnn_train.pretraining", "coarse", "w.safetensors"]
    subprocess.run([*command, "--drawings", "1", "--steps", "40", "--seed", "3"], check=True)
    weights = load_file("w.safetensors")
    check_weights(weights)
    again = pretrain(RATIOS["coarse"], 1, 40, 3)
    np.testing.assert_allclose(weights["conv3.weight"], again["conv3.weight"], atol=1e-4)
    random = np.random.default_rng(3)
    example = draw_examples(random, float(random.choice(RATIOS["coarse"])))[1]
    correction = reference_forward(again, example.inputs[:, 30:100, 30:100].numpy())
    assert np.corrcoef(correction.ravel(), example.error[30:84, 30:84].ravel())[0, 1] > 0.1
