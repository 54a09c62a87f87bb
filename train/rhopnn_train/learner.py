"""The network with its optimiser: the state that rolls from band to band."""

import math

import numpy as np
import torch
from torch import Tensor

from rhopnn_runtime.architecture import Weights
from rhopnn_runtime.settings import Settings
from rhopnn_train.losses import Losses, Objective
from rhopnn_train.network import Pnn
from rhopnn_train.patches import Batch

State = dict[str, Tensor]
_FIRST_LAYER_RATE = 10  # in `fast`: its weights are that much larger than the others


class DivergedError(ArithmeticError):
    """A loss or a weight is no longer finite."""


class Learner:
    def __init__(
        self, settings: Settings, objective: Objective, device: torch.device, precision: str
    ) -> None:
        self._objective, self._device, self._decay = objective, device, settings.average
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self._network = Pnn(precision)
            if not settings.follows_paper:
                self._network.start_linear()
        self._network.to(device)
        self._weights = dict(self._network.named_parameters())
        self._average = {name: value.detach().clone() for name, value in self._weights.items()}
        rates = {} if settings.follows_paper else {"conv1.weight": _FIRST_LAYER_RATE}
        self._optimiser = torch.optim.Adam(
            [
                {"params": [value], "lr": settings.learning_rate * rates.get(name, 1)}
                for name, value in self._weights.items()
            ],
            betas=(0.9, 0.999 if settings.follows_paper else 0.99),
            fused=True,
        )
        # Adam would make these at its first step; made now, they are part of every snapshot.
        for value in self._weights.values():
            self._optimiser.state[value] = {
                "step": torch.zeros((), device=device),
                "exp_avg": torch.zeros_like(value),
                "exp_avg_sq": torch.zeros_like(value),
            }

    def measure(self, batch: Batch, on: bool, beta: float) -> Losses:
        batch = Batch(*(part.to(self._device) for part in batch))
        losses = self._objective(self._network(batch.inputs), batch, on, beta)
        if not math.isfinite(losses.objective.item() + losses.spatial):
            raise DivergedError
        return losses

    def descend(self, losses: Losses) -> None:
        self._optimiser.zero_grad()
        losses.objective.backward()
        self._optimiser.step()
        for name, value in self._weights.items():
            self._average[name].lerp_(value.detach(), 1 - self._decay)

    def weights(self) -> Weights:
        """The moving average, which is the latest iterate when `average` is 0."""
        weights = {name: value.cpu().numpy().copy() for name, value in self._average.items()}
        if not all(np.isfinite(value).all() for value in weights.values()):
            raise DivergedError
        return weights

    def load(self, weights: Weights) -> None:
        self._network.load(weights)
        for name, value in self._weights.items():
            self._average[name].copy_(value.detach())

    def snapshot(self) -> State:
        return {name: value.clone() for name, value in self._state().items()}

    def restore(self, snapshot: State) -> None:
        for name, value in self._state().items():
            value.copy_(snapshot[name])

    def _state(self) -> State:
        state = {}
        for name, value in self._weights.items():
            parts = {"value": value.detach(), "average": self._average[name]}
            for part, tensor in {**parts, **self._optimiser.state[value]}.items():
                state[f"{name}.{part}"] = tensor
        return state
