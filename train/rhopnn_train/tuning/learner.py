"""The network with its optimiser: the state that rolls from band to band."""

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call
from torch.optim.adam import adam

from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.fusion.methods.method import Training
from rhopnn_scenes.settings import Settings
from rhopnn_train.losses.objective import Losses, Objective, reduced_scale_loss
from rhopnn_train.network.pnn import Pnn
from rhopnn_train.tuning.patches import Batch

State = dict[str, Tensor]


class DivergedError(ArithmeticError):
    """A loss or a weight is no longer finite."""


class Learner:
    def __init__(
        self,
        settings: Settings,
        training: Training,
        objective: Objective,
        device: torch.device,
        precision: str,
    ) -> None:
        self._settings, self._objective, self._device = settings, objective, device
        self._training = training
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self._network = Pnn(precision)
            if not training.has_biases:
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
        batch = batch.to(self._device)
        losses = self._objective(self._network(batch.inputs), batch, on, beta)
        if not losses.is_finite:
            raise DivergedError
        return losses

    @torch.no_grad()
    def descend(self, losses: Losses, reduced: Batch | None = None) -> None:
        """One step on `losses`, and on the patches of the reduced pair if there are any."""
        settings, training = self._settings, self._training
        learned = {name: value for name, value in self._weights.items() if value.requires_grad}
        gradients = torch.autograd.grad(losses.objective, list(learned.values()))
        if reduced:  # a pass of its own, since the FFT layer keeps only the last one
            batch = reduced.to(self._device)
            with torch.enable_grad():
                loss = settings.reduced_scale * reduced_scale_loss(
                    self._network(batch.inputs), batch
                )
            more = torch.autograd.grad(loss, list(learned.values()))
            gradients = tuple(map(torch.add, gradients, more))
        for (name, value), gradient in zip(learned.items(), gradients, strict=True):
            mean, square, step = self._moments[name]
            boost = 1 if name.startswith("conv2") else training.outer_layer_rate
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
                beta2=training.adam_decay,
                lr=settings.learning_rate * boost,
                weight_decay=0,
                eps=1e-8,
                maximize=False,
            )
            self._average[name].lerp_(value, 1 - settings.average)

    @torch.no_grad()
    def error_on(self, reduced: Batch) -> float:
        """The loss at the reduced scale, of the weights that `weights` would give."""
        batch = reduced.to(self._device)
        correction = functional_call(self._network, self._average, (batch.inputs,))
        return reduced_scale_loss(correction, batch).item()

    def iterate(self) -> State:
        """A copy of the moving average, which is the latest iterate when `average` is 0. It stays
        on the device."""
        return {name: value.clone() for name, value in self._average.items()}

    def weights(self, iterate: State | None = None) -> Weights:
        """Those of an earlier `iterate`, or else of the present one."""
        weights = {name: value.cpu().numpy() for name, value in (iterate or self.iterate()).items()}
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
