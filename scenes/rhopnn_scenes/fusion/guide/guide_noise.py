"""Takes noise out of a guide of several bands.

Reduction hides the guide's noise. So a small difference between two bands may predict the cube
well, and yet be mostly noise at the guide's resolution. A band's noise is fine detail that the
other bands do not have, beyond what its own coarse detail suggests. But so is the colour of a thin
bridge. The two differ in that noise is everywhere, so it can be no more than on quiet ground, and
in that the cube does not show it.
"""

import numpy as np

from rhopnn_runtime.image.windows import Window, tiles
from rhopnn_scenes.fusion.arrays.operations import Arrays
from rhopnn_scenes.fusion.guide.sensed_guide import SensedGuide
from rhopnn_scenes.image.patches import spread_out
from rhopnn_scenes.image.regression import moments, solve, unexplained

_NATURAL_EXCESS = 1.5  # what is unique to a clean band has up to this much more fine detail
_BLOCK, _PROBED_SIDE, _MOST_PROBED = 12, 192, 12  # guide pixels, twice, and a number of windows
_QUIET, _ABOVE_QUIET = 30, 1.5  # a percentile of the blocks, and how far noise may exceed it


def damp_noise(sensed: SensedGuide, arrays: Arrays) -> None:
    """Changes the detail that the HS sensor cannot resolve, in place, by a Wiener filter."""
    bands = sensed.bands
    sensed.prepared.noise_share = np.zeros((len(bands), len(bands)))
    finer = sensed.unresolved()
    known, blocks = sensed.prepared.known, []
    for tile in spread_out(
        [t for t in tiles(known.shape, _PROBED_SIDE) if known[t].any()], _MOST_PROBED
    ):
        details = np.array([*map(arrays.download, finer(tile))])
        clear = known[tile] * sensed.prepared.share.at(tile)
        blocks += _block_moments(details, clear)
    if not blocks:
        return
    coarse = np.array([arrays.download(band.detail) for band in bands])
    # Shifting a band errs most at edges, and at scales that the cube cannot see. So neither of the
    # limits on noise holds for such a guide.
    is_shifted = bool(sensed.scene.geometry.guide_shifts)
    most = np.inf if is_shifted else _most_noise(np.array(blocks), sensed)
    removed = noise_share(np.mean(blocks, axis=0), moments(coarse, np.ones_like(coarse[0])), most)

    sensed.prepared.noise_share = removed

    def damp(tile: Window) -> None:
        details = finer(tile)
        for band, row in zip(bands, removed.tolist(), strict=True):
            band.image[tile] = band.image[tile] - arrays.mix(row, details)

    if removed.any():
        arrays.each(damp, tiles(known.shape, arrays.tile_shape))


def _block_moments(details: np.ndarray, clear: np.ndarray) -> list[np.ndarray]:
    """Those of each block that is mostly clear."""
    rows, columns = (size // _BLOCK for size in clear.shape)
    both = np.concatenate([details, clear[None]])[:, : rows * _BLOCK, : columns * _BLOCK]
    blocks = both.reshape(len(both), rows, _BLOCK, columns, _BLOCK).transpose(1, 3, 0, 2, 4)
    blocks = blocks.reshape(rows * columns, len(both), _BLOCK**2).astype(float)
    kept = blocks[blocks[:, -1].mean(axis=1) > 0.8, :-1]
    return list(kept @ kept.transpose(0, 2, 1) / _BLOCK**2)


def _floor(fine: np.ndarray) -> float:
    return float(1e-6 * np.trace(fine) + 1e-30)


def _most_noise(blocks: np.ndarray, sensed: SensedGuide) -> np.ndarray:
    """Each band's noise variance is no more than quiet ground has, or than the cube leaves."""
    damped = blocks + _floor(blocks.mean(axis=0)) * np.eye(blocks.shape[1])
    in_blocks = 1 / np.einsum("bii->bi", np.linalg.inv(damped))
    errors, deviations = sensed.scene.guide_errors, np.add(sensed.prepared.deviations, 1e-30)
    unshown = np.divide(errors.noise if errors else np.inf, deviations) ** 2
    return np.minimum(_ABOVE_QUIET * np.percentile(in_blocks, _QUIET, axis=0), unshown)


def noise_share(
    fine: np.ndarray, coarse: np.ndarray, most: np.ndarray | float = np.inf
) -> np.ndarray:
    """The Wiener filter that turns the bands' fine detail into their likeliest noise. `fine` and
    `coarse` are the moments of their detail beyond the HS grid and within it."""
    floor, signal = _floor(fine), coarse * np.trace(fine) / (np.trace(coarse) + 1e-30)
    beyond = unexplained(fine, floor) - _NATURAL_EXCESS * unexplained(signal, floor)
    noise = beyond.clip(0, most)
    return solve(signal + np.diag(noise), np.diag(noise), floor).T
