"""The one weighted regression that registration, noise, components, gains and tuning all use.

Images come in stacks, whose first axis counts the images. Weights lie between 0 and 1.
"""

import numpy as np

from rhopnn_runtime.image.windows import spans
from rhopnn_runtime.method.gaps import USELESS_SHARE

_MOST_FITTED = 200_000  # pixels that a regression looks at
_PIXELS_AT_ONCE = 4096


def presence(share: np.ndarray) -> np.ndarray:
    """The weight of a pixel that has only this share of its bands, or of the guide under it."""
    weights = ((share - USELESS_SHARE) / (0.999 - USELESS_SHARE)).clip(0, 1)
    return (weights * weights).astype(np.float32)


def _flat(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The pixels in a row, evenly thinned if there are very many."""
    flat = images.reshape(*images.shape[: images.ndim - weights.ndim], weights.size)
    return flat[..., :: np.count_nonzero(weights) // _MOST_FITTED | 1]


def moments(images: np.ndarray, weights: np.ndarray, means: np.ndarray | None = None) -> np.ndarray:
    """The weighted mean product of each two images, about `means` if given, in float64."""
    flat, roots = _flat(images, weights), np.sqrt(_flat(weights, weights), dtype=float)
    total = np.zeros((len(flat), len(flat)))
    for pixels in spans(len(roots), _PIXELS_AT_ONCE):
        some = (flat[:, pixels] if means is None else flat[:, pixels] - means[:, None]) * roots[
            pixels
        ]
        total += some @ some.T
    return total / (roots @ roots or 1)


def products(images: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean product of each image with one more, on the pixels that `moments` takes."""
    thinned = _flat(weights, weights)
    sums = np.einsum(
        "kp,p->k", _flat(images, weights), _flat(other, weights) * thinned, dtype=float
    )
    return sums / (thinned.sum(dtype=float) or 1)


def mixed(mix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The weighted sums of a stack: one for each row of `mix`, or only one if that is a vector."""
    return np.tensordot(mix.astype(np.float32), images, 1)


def principal_axes(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energies of the principal components, the strongest first, and a row that mixes each."""
    energies, axes = np.linalg.eigh(gram)
    return energies[::-1], axes.T[::-1]


def halves(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights on the two colours of a chessboard, so that a fit on one can be tested on the
    other. Its squares are 3 pixels wide, since neighbours share their errors."""
    rows, columns = (np.arange(size) // 3 for size in weights.shape)
    black = (rows[:, None] + columns) % 2 == 0
    return weights * black, weights * ~black


def solve(
    gram: np.ndarray, products: np.ndarray, damping: np.ndarray | float = 0.0, cutoff: float = 1e-9
) -> np.ndarray:
    """Solves the normal equations, with `damping` added to their diagonal. A direction that has
    under the share `cutoff` of the strongest one's energy is left out."""
    return np.linalg.lstsq(gram + np.eye(len(gram)) * damping, products, cutoff)[0]


def regress(
    columns: np.ndarray, targets: np.ndarray, weights: np.ndarray, ridge: float = 0.0
) -> np.ndarray:
    """The (targets, columns) matrix that mixes `columns` into `targets` best. `ridge` damps each
    column by that share of its energy."""
    both = np.concatenate([_flat(columns, weights), _flat(targets, weights)])
    products, count = moments(both, _flat(weights, weights)), len(columns)
    gram = products[:count, :count]
    return solve(gram, products[:count, count:], ridge * np.diag(gram)).T


def unexplained(gram: np.ndarray, floor: float) -> np.ndarray:
    """Each image's energy that no mix of the others explains, from their `moments`."""
    return 1 / np.diag(np.linalg.inv(gram + floor * np.eye(len(gram))))


def whitening(gram: np.ndarray, floor: float = 1e-3) -> np.ndarray:
    """Mixes images into uncorrelated ones of energy 1, the strongest first. A direction with under
    the share `floor` of the strongest one's energy stays weaker, since it is mostly noise."""
    sizes = np.sqrt(np.diag(gram)) + 1e-12
    energies, axes = principal_axes(gram / np.outer(sizes, sizes))
    return axes / np.sqrt(energies.clip(0) + floor * energies[0] + 1e-12)[:, None] / sizes
