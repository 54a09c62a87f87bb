"""Follows a sensor's shift and exposure, and finds where its guide can be trusted.

It works on the HS grid, from a tile's own lines. docs/streams.md gives the method and its limits.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.image.workers import Workers
from rhopnn_runtime.method.comparison import RIDGE, Comparison
from rhopnn_runtime.method.gaps import HUGE
from rhopnn_runtime.method.host import HostOperations
from rhopnn_runtime.method.inputs import Steering, in_proportion
from rhopnn_runtime.streaming.window import Window

# Shifts are in HS pixels here.
LONGEST_SHIFT = 3
_WANDER, _AT_FIRST = 0.02, 0.3  # deviations: of the change from line to line, and at the start
_NEGLIGIBLE = 0.03  # a smaller shift is left alone, and one of twice this is corrected in full
_RIM = 3  # lines at the window's ends, whose detail the filters cannot know
_FEW_LINES = 3
_SETTLED, _MOST_ROUNDS = 0.1, 5
_INDEPENDENT = 0.3  # the share of a line's pixels whose errors are their own
_TRUST_REACH, _NO_TRUST, _FULL_TRUST = 5.0, 0.25, 0.45  # a blur, and two local correlations
_LOST_FIT = 0.25  # under this, the shift is searched for anew and the exposure is held
_QUIET = 0.15  # in working units: weaker detail says nothing, as over water or cloud
_SAME_EXPOSURE = 0.15  # other ground alone can change the logarithm of the exposure by this much


class Tracked(NamedTuple):
    steering: Steering
    guide_fit: float
    shift: tuple[float, float]  # in guide pixels, as the mean over the tile
    exposure: float
    detail_share: float
    is_useless: bool
    is_at_its_limit: bool


class _Fit(NamedTuple):
    """Of the guide's detail on the probes' detail."""

    grams: np.ndarray  # for each line: of the probes, the guide, and its two slopes
    mix: np.ndarray
    share: float
    trust: np.ndarray

    @property
    def spread(self) -> float:
        """0 if a few lines hold all detail, as at a shore. They cannot tell a shift from a gain."""
        energies = self.grams[:, len(self.mix), len(self.mix)]
        return float(
            np.clip(energies.sum() ** 2 / (energies @ energies + 1e-60) / _FEW_LINES - 1, 0, 1)
        )


class Tracker:
    """Unless it `registers`, it only measures the fit and the exposure."""

    def __init__(self, file: StreamFile, workers: Workers, registers: bool) -> None:
        self._workers, self._registers = workers, registers and not file.design.is_paper
        self._tiling, self._file = file.design.tiling, file
        self._ratios = np.array(self._tiling.ratios, float)[:, None]
        self._shifts = np.zeros((2, self._tiling.given[0].stop))  # for each line of the window
        self._before = np.zeros(2), np.full(2, _AT_FIRST**2)  # the mean and variance at its first
        self._exposure, self._scales = 1.0, (1.0, 1.0)  # the last are the cube's and the guide's
        self._best_fit = 0.0
        self.use(file)

    def use(self, file: StreamFile) -> None:
        """New numbers may have been tuned with the shift that was being followed."""
        moved = np.subtract(self._file.sensor.first_centre, file.sensor.first_centre)
        moved = moved * self._registers / self._ratios[:, 0]
        self._shifts = self._shifts + moved[:, None]
        self._before = (self._before[0] + moved, self._before[1])
        self._operations = HostOperations(file.watching, self._workers)
        self._numbers = file.watching
        self._file, self._comparison = file, Comparison(self._tiling, self._operations)
        self._probes: np.ndarray | None = None

    def __call__(self, cube: Window, guide: Window, rows: slice) -> Tracked:
        """`rows` are the lines of the cube's window that are not mirrored."""
        probes, image, weights = self._images(cube, guide, rows)
        probes, at = self._comparison.detail(probes), self._applied(self._shifts)
        has_searched, onward = False, (self._before, self._shifts)
        for _ in range(_MOST_ROUNDS):
            seen = self._comparison.detail(self._comparison.reduced(image, self._on_guide(at)))
            fit = self._fit(probes, seen, weights)
            self._best_fit = max(self._best_fit, fit.share)
            if not self._registers:
                break
            if fit.share < _LOST_FIT and not has_searched:
                has_searched, step = True, _whole_step(probes, seen[0], weights, fit.share)
                if step.any():
                    at = (at + step[:, None]).clip(-LONGEST_SHIFT, LONGEST_SHIFT)
                    self._before = at[:, 0], np.full(2, _AT_FIRST**2)
                    continue
            onward, before = self._smoothed(at, fit), at
            if abs((at := self._applied(onward[1])) - before).max() < _SETTLED:
                break
        lines, tile = self._tiling.tile[0], slice(cube.tile.start, min(cube.tile.stop, rows.stop))
        self._before = onward[0]
        self._shifts = np.pad(onward[1][:, lines:], ((0, 0), (0, lines)), "edge")
        return self._tracked(at, fit, guide, tile, weights)

    def _images(self, cube: Window, guide: Window, rows: slice) -> tuple[np.ndarray, ...]:
        """The probes, the guide as one image, and 1 for each HS pixel that both have."""
        comparison, numbers, lines = self._comparison, self._numbers, self._tiling.tile[0]
        kept = 0 if self._probes is None else cube.values.shape[1] - lines
        values = cube.values[:, kept:]
        present = np.ones((1, cube.values.shape[1] - kept, cube.values.shape[2]), np.float32)
        if cube.gaps[:, kept:].any():
            valid = values < HUGE
            values = np.where(valid, values, numbers["screen.means"][:, None, None])
            present[0] = (
                valid[used := numbers["probes.unmixing"].any(axis=0)].sum(axis=0)
                >= 0.9 * used.sum()
            )
        fresh = np.concatenate([comparison.probes.mix("unmixing", values), present])
        self._probes = (
            fresh if self._probes is None else np.concatenate([self._probes[:, lines:], fresh], 1)
        )
        present, values = self._probes[-1:], guide.values
        if guide.gaps.any():
            valid = np.min(values < HUGE, axis=0, keepdims=True)
            values = np.where(valid, values, numbers["screen.guide_means"][:, None, None])
            present = present * comparison.sight.filter("down", valid.astype(np.float32))
        present = comparison.weights(present) if present.min() < 1 else present
        weights = np.zeros_like(present)
        weights[:, rows] = present[:, rows]
        weights[:, :_RIM] = weights[:, -_RIM:] = 0
        return self._probes[:-1], comparison.guide_image(values), weights

    def _applied(self, shifts: np.ndarray) -> np.ndarray:
        """Where the guide never fits well, a larger shift is within the measurement's error."""
        return shifts * (np.hypot(*shifts) * self._best_fit / _NEGLIGIBLE - 1).clip(0, 1)

    def _on_guide(self, shifts: np.ndarray) -> np.ndarray | None:
        if not shifts.any():
            return None
        lines, ratio = np.arange(shifts.shape[1]), self._ratios[0, 0]
        places = (np.arange(round(len(lines) * ratio)) + 0.5) / ratio - 0.5
        return (np.array([np.interp(places, lines, x) for x in shifts]) * self._ratios)[..., None]

    def _fit(self, probes: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> _Fit:
        blur = self._comparison.sight.blur
        count = len(probes)
        pair = np.concatenate([probes[:1], seen[:1]])
        # A cloud that only one image shows must not rule the fit.
        energies = blur(pair * pair * weights, 1.5)
        energies /= energies.mean((1, 2), keepdims=True) * 2 + 1e-30
        images = np.concatenate([probes, seen])
        images *= np.sqrt(weights / (1 + energies[:1] + energies[1:]))
        by_line = images.swapaxes(0, 1)  # such small products start no threads
        grams = (by_line @ by_line.swapaxes(1, 2)).astype(float)
        mix, share = _regress(grams.sum(axis=0), count)
        imitation = self._operations.mix(mix[None].astype(np.float32), images[:count])
        guide = images[count : count + 1]
        products = np.concatenate([imitation * guide, imitation * imitation, guide * guide])
        # Ground with hardly any detail is judged like the rest of the tile.
        both, ours, theirs = blur(products, _TRUST_REACH) + 0.05 * products.mean(
            (1, 2), keepdims=True
        )
        correlation = both / (np.sqrt(ours) * np.sqrt(theirs) + 1e-30)
        # A guide is not doubted for fitting as poorly as it did in tuning.
        correlation = correlation.clip(0) + _FULL_TRUST * self._numbers["probes.unexplained"]
        return _Fit(
            grams, mix, share, ((correlation - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST)).clip(0, 1)
        )

    def _smoothed(
        self, at: np.ndarray, fit: _Fit
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """A Kalman smoother along track. Returns what the next tile starts from, and the shifts."""
        grams, count = fit.grams, len(fit.mix)
        residual = np.r_[fit.mix / max(fit.share, 1e-6), -1, 0, 0]
        products = grams @ residual
        sizes = grams.diagonal(axis1=1, axis2=2)[:, count + 1 :] + 1e-30
        steps = products[:, count + 1 :] / sizes
        left = products @ residual - (steps**2 * sizes).max(axis=1)
        left = np.maximum(left, max(left.mean(), 1e-3 * grams[:, count, count].mean()) + 1e-20)
        weights = _INDEPENDENT * fit.trust.sum(axis=1) * fit.trust.mean(axis=1) / left
        weights *= fit.spread
        known = sizes * self._ratios.T**2 * weights[:, None]  # the inverse of each line's variance
        (mean, variance), filtered = self._before, []
        for measured, weight in zip(at.T + steps / self._ratios.T, known, strict=True):
            variance = 1 / (1 / (variance + _WANDER**2) + weight)
            mean = mean + (measured - mean) * (weight * variance)
            filtered.append((mean, variance))
        shifts = [mean]
        for mean, variance in filtered[-2::-1]:
            shifts.append(mean + (shifts[-1] - mean) * (variance / (variance + _WANDER**2)))
        return filtered[self._tiling.tile[0] - 1], np.array(shifts[::-1]).T.clip(
            -LONGEST_SHIFT, LONGEST_SHIFT
        )

    def _level(self, guide: Window) -> float:
        """The guide's brightness over the tuned scene's."""
        some, tuned = guide.values[:, ::5, ::5], float(self._numbers["screen.guide_means"].mean())
        some = in_proportion(self._comparison.sight, some[some < HUGE][None, None])
        return float(some.mean()) / tuned if tuned and some.size else 1

    def _tracked(
        self, at: np.ndarray, fit: _Fit, guide: Window, tile: slice, weights: np.ndarray
    ) -> Tracked:
        count = len(fit.mix)
        gains = self._numbers["probes.gains"]
        is_paper = self._file.design.is_paper
        gram = np.tensordot(fit.trust.mean(axis=1) ** 4, fit.grams, 1)
        if fit.share > _LOST_FIT and fit.trust.mean() * fit.spread > 0.5 and not is_paper:
            self._follow_exposure(gram, gains, fit, guide)
        present = float(weights[:, tile].sum())
        share = float((fit.trust * weights[0])[tile].sum() / present) if present else 1.0
        sizes = np.sqrt(fit.grams[tile].sum(axis=0).diagonal()[[0, count]] / (present or 1))
        is_useless = share < 0.5 and (is_paper or max(sizes * (1, abs(gains[0]))) > _QUIET)
        steering = Steering()
        if not is_paper:
            trust = fit.trust[None] if present and fit.trust.min() < 1 else None
            scales = (None if x == 1 else np.full((1, 1, 1), x, np.float32) for x in self._scales)
            shifts = (-at[..., None], self._on_guide(at)) if at.any() else (None, None)
            steering = Steering._make((*shifts, *scales, trust))
        down, across = (at * self._ratios)[:, tile].mean(axis=1).tolist()
        is_far = bool(abs(at[:, tile]).max() >= LONGEST_SHIFT)
        return Tracked(
            steering,
            fit.share,
            (down, across),
            self._exposure,
            1.0 if is_paper else share,
            bool(is_useless),
            is_far,
        )

    def _follow_exposure(
        self, gram: np.ndarray, gains: np.ndarray, fit: _Fit, guide: Window
    ) -> None:
        """The exposure is how much more the cube follows the guide than it did in tuning. Under a
        guide of several bands, that is known only for the first probe."""
        count, is_pan = len(gains), self._file.design.guide_bands == 1
        mix = _regress(gram, count)[0] if is_pan else np.eye(count)[0]
        tuned = mix @ gains * gram[count, count]
        if not tuned or (exposure := float(mix @ gram[:count, count] / tuned)) <= 0:
            return
        self._exposure, self._scales = exposure, (1.0, 1.0)
        if abs(np.log(exposure)) > _SAME_EXPOSURE * (1 if is_pan else 3) + (1 - fit.share) / 2:
            # Either sensor may have changed. The likeliest share keeps the ground's brightness.
            guide_scale = float(np.median([1, self._level(guide), 1 / exposure]))
            self._scales = exposure * guide_scale, guide_scale


def _regress(gram: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The mix of the first `count` images that imitates the next, and the share it explains."""
    probes, products = gram[:count, :count], gram[:count, count]
    mix = np.linalg.solve(probes + np.diag(RIDGE * probes.diagonal() + 1e-20), products)
    return mix, float(np.clip(mix @ products / (gram[count, count] + 1e-30), 0, 1))


def _whole_step(
    probes: np.ndarray, guide: np.ndarray, weights: np.ndarray, share: float
) -> np.ndarray:
    """The whole HS pixels by which the guide fits far better, if there are any."""
    reach, (height, width) = LONGEST_SHIFT, guide.shape
    step = -(-width // 128)
    columns, padded = np.s_[..., ::step], np.pad(guide, reach)
    some = (probes * weights)[columns].reshape(len(probes), -1).astype(float)
    gram, best = np.zeros((len(some) + 1,) * 2), (max(2 * share, _LOST_FIT), 0, 0)
    gram[:-1, :-1] = np.einsum("ap,bp->ab", some, some)
    for y, x in product(range(2 * reach + 1), repeat=2):
        moved = (padded[y : y + height, x : x + width] * weights[0])[columns].ravel()
        gram[:-1, -1], gram[-1, -1] = np.einsum("ap,p->a", some, moved), np.square(moved).sum()
        best = max(best, (_regress(gram, len(some))[1], y - reach, x - reach))
    return np.array(best[1:])
