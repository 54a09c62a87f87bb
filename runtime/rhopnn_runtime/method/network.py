"""The network's fixed shape."""

from collections.abc import Mapping

import numpy as np

Weights = Mapping[str, np.ndarray]

LAYERS = {"conv1": (48, 2, 7, 7), "conv2": (32, 48, 7, 7), "conv3": (1, 32, 5, 5)}
WEIGHT_SHAPES: dict[str, tuple[int, ...]] = {
    f"{layer}.{part}": shape if part == "weight" else shape[:1]
    for layer, shape in LAYERS.items()
    for part in ("weight", "bias")
}
# The convolutions are unpadded, so the output lacks this many pixels on each side.
HALO = sum(shape[-1] // 2 for shape in LAYERS.values())
# The inputs are of the order of 1. Held within this, no layer overflows in float16.
LARGEST_INPUT = 256
OTHER_UNITS = 8  # the factor on the values from which the paper's weights no longer fit
INPUT_NAME, OUTPUT_NAME = "inputs", "correction"


def check_weights(weights: Weights) -> None:
    shapes = {name: tuple(value.shape) for name, value in weights.items()}
    if shapes != WEIGHT_SHAPES:
        raise ValueError(f"weights have the shapes {shapes}, not {WEIGHT_SHAPES}")
