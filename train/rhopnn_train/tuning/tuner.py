"""Rolling tuning: Algorithm 1 of Guarino et al. (2025), for both presets."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch

from rhopnn_runtime.errors import warn
from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.bundles.bundle import BandRecord
from rhopnn_scenes.bundles.shipped import shipped_weights
from rhopnn_scenes.settings import Settings
from rhopnn_train.devices import exact_float32
from rhopnn_train.losses.cuda_correlation import correlation_for
from rhopnn_train.losses.objective import Objective
from rhopnn_train.tuning.learner import DivergedError, Learner, State
from rhopnn_train.tuning.patches import BandPatches, Batch, Regions
from rhopnn_train.tuning.schedule import (
    Hysteresis,
    Payoff,
    band_correlations,
    iterate_rank,
    iteration_budgets,
    warm_up_beta,
)

_TRIAL_STEPS = 2
_PROBES = 3  # patches of the reduced pair, on which the gain of tuning is watched
# A scene with fewer HS pixels than this would be learned by heart, so it moves the shipped weights
# only in proportion to its size.
_ENOUGH_PIXELS = 1200


@dataclass
class _Trace:
    e: list[float] = field(default_factory=list)
    spatial_loss: list[float] = field(default_factory=list)
    on: list[bool] = field(default_factory=list)


class Tuner:
    def __init__(
        self,
        regions: Regions,
        settings: Settings,
        device: torch.device,
        precision: str,
        warm_start: Callable[[int], Weights | None] | None = None,
    ) -> None:
        """`warm_start` gives the weights, if any, that the band at a position starts from."""
        self._regions, self._settings, self._warm_start = regions, settings, warm_start
        self._scene = scene = regions.scene
        assert regions.method.training
        self._training = training = regions.method.training
        self._device = device
        self._shipped = shipped_weights(scene.sampling.ratio) if training.starts_shipped else None
        window = scene.sampling.correlation_window
        objective = Objective(settings, training, window, correlation_for(device))
        self._learner = Learner(settings, training, objective, device, precision)
        self._on = self._started = False

    def state(self) -> dict[str, np.ndarray]:
        """All that passes from one band to the next."""
        state = {name: value.cpu().numpy() for name, value in self._learner.snapshot().items()}
        return {**state, "switches": np.array([self._on, self._started])}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._learner.restore({name: torch.tensor(value) for name, value in state.items()})
        self._on, self._started = state["switches"].tolist()

    def run(self, first: int = 0) -> Iterator[tuple[BandRecord, Weights]]:
        """Tunes the scene's bands, or its components, from position `first` on."""
        scene, settings = self._scene, self._settings
        correlations = band_correlations(self._regions.samples())
        live = {position: c for position, c in enumerate(correlations) if c is not None}
        limits = iteration_budgets(list(live.values()), settings.base_steps, settings.eta)
        budgets = dict(zip(live, limits, strict=True))
        for position, (patches, reduced) in enumerate(self._regions.bands(first), first):
            warm = self._load_start(position)
            band = scene.bands[position]
            record = BandRecord(scene.indexes[position] + 1, band.wavelength, band.fwhm)
            if position not in live or not patches:
                yield record, self._learner.weights()
                continue
            record = replace(record, correlation=round(live[position], 6), budget=budgets[position])
            before = self.state()
            try:
                with exact_float32(), torch.enable_grad():
                    result = self._tune_band(position, record, patches, reduced, warm)
            except DivergedError:
                self.restore(before)
                warn(f"{self._regions.kind} {record.band}: tuning gave NaN, so it was undone")
                result = replace(record, rolled_back=True), self._learner.weights()
            yield result

    def one_step(self) -> Callable[[], None]:
        """For timing: a whole step on the first image, from drawing its patches to the update."""
        settings, (patches, reduced) = self._settings, next(self._regions.bands(0))
        drawn = np.random.default_rng(0), settings.batch_size, settings.patch_size, settings.border
        self._load_start(0)

        def step() -> None:
            with exact_float32(), torch.enable_grad():
                losses = self._learner.measure(patches.draw(*drawn), True, settings.beta)
                self._learner.descend(losses, reduced.draw(*drawn) if reduced else None)
            if self._device.type == "cuda":
                torch.cuda.synchronize(self._device)

        return step

    def _load_start(self, position: int) -> bool:
        """Returns whether the weights come from the caller's bundle."""
        warm = self._warm_start(position) if self._warm_start else None
        if weights := warm or self._shipped:
            self._learner.load(weights)
        return bool(warm)

    def _tune_band(
        self,
        position: int,
        record: BandRecord,
        patches: BandPatches,
        reduced: BandPatches,
        warm: bool,
    ) -> tuple[BandRecord, Weights]:
        settings, trace = self._settings, _Trace()
        random = np.random.default_rng([settings.seed, position])
        if not (warm or self._started):
            self._tune_from_scratch(partial(patches.draw, random), trace)
        self._started = True
        first_band_steps, start = len(trace.on), self._learner.weights()

        size = settings.batch_size, settings.patch_size, settings.border
        draw: Callable[[], Batch] = partial(patches.draw, random, *size)
        if self._training.fixed_patches:
            fixed = patches.draw(np.random.default_rng(settings.seed), *size).to(self._device)
            draw = lambda: fixed  # noqa: E731
        draw_reduced = partial(reduced.draw, random, *size) if reduced else lambda: None
        schedule = Hysteresis(
            settings.lower_threshold,
            settings.gamma,
            record.budget,
            settings.spatial_steps,
            on=self._on and self._training.keeps_the_switch,
        )
        payoff = None
        if settings.least_gain and reduced:
            probe = reduced.draw(
                np.random.default_rng([settings.seed, position, 1]), _PROBES, *size[1:]
            ).to(self._device)
            payoff = Payoff(partial(self._learner.error_on, probe), settings.least_gain)
        beta, kept_step, kept = self._follow(
            schedule, draw, settings.beta, trace, True, draw_reduced, payoff
        )
        if self._shipped and (share := self._regions.hs_area / _ENOUGH_PIXELS) < 1:
            kept = {name: value + share * (kept[name] - value) for name, value in start.items()}
        record = replace(
            record,
            tuned=True,
            steps=schedule.steps,
            spatial_steps=schedule.spatial_steps,
            first_band_steps=first_band_steps,
            beta=beta,
            kept_step=kept_step,
            **vars(trace),
        )
        return record, kept

    def _tune_from_scratch(self, draw: Callable[[int, int, int], Batch], trace: _Trace) -> None:
        settings = self._settings
        size = settings.first_band_patch_size
        epoch = math.ceil(self._regions.area / (settings.batch_size * size**2))
        steps = settings.first_band_steps + settings.first_band_epochs * epoch
        schedule = Hysteresis(settings.lower_threshold, settings.gamma, steps)
        batches = partial(draw, settings.batch_size, size, settings.border)
        self._follow(schedule, batches, settings.first_band_beta, trace, warm_up=False)

    def _follow(
        self,
        schedule: Hysteresis,
        draw: Callable[[], Batch],
        beta: float,
        trace: _Trace,
        warm_up: bool,
        draw_reduced: Callable[[], Batch | None] = lambda: None,
        payoff: Payoff | None = None,
    ) -> tuple[float, int | None, Weights]:
        """Steps while the schedule runs and pays. Returns β, the kept step and its weights."""
        settings, learner = self._settings, self._learner
        best: tuple[tuple[bool, float], int, State] | None = None
        while schedule.running:
            batch = draw()
            if schedule.on and warm_up:
                growth = partial(self._trial_growth, batch)
                beta = warm_up_beta(beta, settings.beta_halvings, settings.epsilon, growth)
                warm_up = False
            losses = learner.measure(batch, schedule.on, beta)
            if not settings.average:
                rank = iterate_rank(losses.error, losses.spatial, settings.gamma)
                if best is None or rank < best[0]:
                    best = rank, len(trace.on), learner.iterate()
            learner.descend(losses, draw_reduced())
            trace.e.append(round(losses.error, 5))
            trace.spatial_loss.append(round(losses.spatial, 5))
            trace.on.append(schedule.on)
            schedule.record(trace.e[-1])
            if payoff and schedule.running and payoff.has_ended(schedule.steps):
                break
        self._on, latest = schedule.on, learner.weights()
        return (beta, best[1], learner.weights(best[2])) if best else (beta, None, latest)

    def _trial_growth(self, batch: Batch, beta: float) -> float:
        """By what share a few steps with this β raise the spectral loss. They are then undone."""
        learner, errors = self._learner, []
        before = learner.snapshot()
        for _ in range(_TRIAL_STEPS):
            losses = learner.measure(batch, True, beta)
            errors.append(losses.error)
            learner.descend(losses)
        with torch.no_grad():
            after = learner.measure(batch, False, beta).error
        learner.restore(before)
        return after / max(errors[0], 1e-12) - 1
