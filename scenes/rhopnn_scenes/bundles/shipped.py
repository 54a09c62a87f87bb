"""The starting weights that come with rhopnn. rhopnn_train.pretraining makes them from drawn
scenes, one set for each range of resolution ratios."""

from functools import cache
from importlib.resources import files

import numpy as np
from safetensors.numpy import load

from rhopnn_runtime.method.network import Weights

FINE_RATIOS = 3.5  # up to this ratio the set "fine" applies, and above it "coarse"


def set_for(ratio: float) -> str:
    return "fine" if ratio <= FINE_RATIOS else "coarse"


def shipped_weights(ratio: float) -> Weights:
    return _load(set_for(ratio))


@cache
def _load(name: str) -> Weights:
    stored = load((files(__package__) / f"shipped_{name}.safetensors").read_bytes())
    return {key: value.astype(np.float32) for key, value in stored.items()}
