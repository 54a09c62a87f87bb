"""The network's fixed shape, and a slow, plain evaluation of it to check back ends against."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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


def in_precision(weights: Weights, precision: str) -> Weights:
    check_weights(weights)  # an engine checks only the counts
    with np.errstate(over="ignore"):  # shows as a NaN in the band, which is then flagged
        return {name: np.ascontiguousarray(value, precision) for name, value in weights.items()}


def random_weights(seed: int) -> Weights:
    """Distinct, non-zero weights that keep activations near 1."""
    random = np.random.default_rng(seed)
    return {
        name: random.normal(0, np.sqrt(2 / np.prod(shape[1:])) if shape[1:] else 0.1, shape).astype(
            np.float32
        )
        for name, shape in WEIGHT_SHAPES.items()
    }


def reference_forward(weights: Weights, inputs: np.ndarray) -> np.ndarray:
    """Maps (2, H, W) to (H - 16, W - 16) in float64. For small tiles only."""
    features = inputs.astype(np.float64)
    for depth, (layer, shape) in enumerate(LAYERS.items()):
        features = np.maximum(features, 0) if depth else features
        windows = sliding_window_view(features, shape[2:], axis=(1, 2))
        features = np.tensordot(weights[f"{layer}.weight"], windows, ([1, 2, 3], [0, 3, 4]))
        features += weights[f"{layer}.bias"][:, None, None]
    return features[0]
