"""A slow, plain evaluation of the network, and weights to check back ends with."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rhopnn_runtime.method.network import LAYERS, WEIGHT_SHAPES, Weights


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
