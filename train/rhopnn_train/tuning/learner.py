"""The network with its optimiser: the state that rolls from band to band."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call
from torch.optim.adam import adam

from rhopnn_runtime.network.architecture import Weights
from rhopnn_runtime.settings import Settings
from rhopnn_train.losses.objective import Losses, Objective, reduced_scale_loss
from rhopnn_train.network.pnn import Pnn
from rhopnn_train.tuning.patches import Batch

State = dict[str, Tensor]
_OUTER_LAYER_RATE = 3  # in `fast`, the first and last layers learn this much faster


class DivergedError(ArithmeticError):
    """A loss or a weight is no longer finite."""


class Learner:
    def __init__(
        self, settings: Settings, objective: Objective, device: torch.device, precision: str
    ) -> None:
        self._settings, self._objective, self._device = settings, objective, device
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self._network = Pnn(precision)
            if not settings.follows_paper:
                self._network.start_without_biases()
        self._network.to(device)
        self._weights = dict(self._network.named_parameters())
        self._average = {name: value.detach().clone() for name, value in self._weights.items()}
        # Adam's two moments and step count. Its class is not used: importing that takes seconds.
        self._moments = {
            name: [torch.zeros_like(value), torch.zeros_like(value), value.new_zeros(())]
            for name, value in self._weights.items()
        }

    def measure(self, batch: Batch, on: bool, beta: float) -> Losses:
        batch = Batch(*(part.to(self._device) for part in batch))
        losses = self._objective(self._network(batch.inputs), batch, on, beta)
        if not math.isfinite(losses.objective.item() + losses.spatial):
            raise DivergedError
        return losses

    @torch.no_grad()
    def descend(self, losses: Losses, reduced: Batch | None = None) -> None:
        """One step on `losses`, and on the patches of the reduced pair if there are any."""
        settings, paper = self._settings, self._settings.follows_paper
        learned = {name: value for name, value in self._weights.items() if value.requires_grad}
        gradients = torch.autograd.grad(losses.objective, list(learned.values()))
        if reduced:  # a pass of its own, since the FFT layer keeps only the last one
            batch = Batch(*(part.to(self._device) for part in reduced))
            with torch.enable_grad():
                loss = settings.reduced_scale * reduced_scale_loss(
                    self._network(batch.inputs), batch
                )
            more = torch.autograd.grad(loss, list(learned.values()))
            gradients = tuple(map(torch.add, gradients, more))
        for (name, value), gradient in zip(learned.items(), gradients, strict=True):
            mean, square, step = self._moments[name]
            boost = 1 if paper or name.startswith("conv2") else _OUTER_LAYER_RATE
            adam(
                params=[value],
                grads=[gradient.contiguous()],
                exp_avgs=[mean],
                exp_avg_sqs=[square],
                max_exp_avg_sqs=[],
                state_steps=[step],
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999 if paper else 0.99,
                lr=settings.learning_rate * boost,
                weight_decay=0,
                eps=1e-8,
                maximize=False,
            )
            self._average[name].lerp_(value, 1 - settings.average)

    @torch.no_grad()
    def error_on(self, reduced: Batch) -> float:
        """The loss at the reduced scale, of the weights that `weights` would give."""
        batch = Batch(*(part.to(self._device) for part in reduced))
        correction = functional_call(self._network, self._average, (batch.inputs,))
        return reduced_scale_loss(correction, batch).item()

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
        return {
            f"{name}.{index}": tensor
            for name, value in self._weights.items()
            for index, tensor in enumerate(
                [value.detach(), self._average[name], *self._moments[name]]
            )
        }
