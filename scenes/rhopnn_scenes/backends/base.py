"""What a back end is: something that takes a band's weights and runs the network on tiles."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

import numpy as np

from rhopnn_runtime.engines.choosing import TimedParts
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.method.network import HALO, Weights, check_weights
from rhopnn_scenes.backends.reference import random_weights, reference_forward
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Arrays, Image
from rhopnn_scenes.scene.scene import Scene

# The self-check's limits, as shares of the output's deviation.
TOLERANCES = {"float32": 1e-3, "float16": 3e-2, "bfloat16": 1e-1}

B = TypeVar("B", bound="Backend")


def in_precision(weights: Weights, precision: str) -> Weights:
    check_weights(weights)  # an engine checks only the counts
    with np.errstate(over="ignore"):  # shows as a NaN in the band, which is then flagged
        return {name: np.ascontiguousarray(value, precision) for name, value in weights.items()}


class Backend(ABC):
    name: str
    device: str = "cpu"
    device_name: str | None = None  # of a GPU
    shares_memory = False  # whether its device's memory is also the host's
    precision: str = "float32"
    tile_size: int  # output pixels a side
    build_seconds: float | None = None  # what its engine took to build, if it has one
    parallel = False  # whether tiles should run on several threads at once

    def __init__(self) -> None:
        self.resources = ExitStack()

    @abstractmethod
    def load(self, weights: Weights) -> None:
        """Swaps in one band's weights."""

    @abstractmethod
    def infer(self, band: Image, guide: Image) -> Image:
        """Maps two inputs with their halo to one correction. Takes NumPy arrays, or images of
        `arrays`, and answers in kind."""

    @property
    def device_bytes(self) -> int:
        """The most GPU memory that the network takes."""
        return 0

    def arrays(self, scene: Scene, components: int, host: HostArrays, limit: float) -> Arrays:
        """Where the work around the network runs. It may take `limit` bytes of a GPU's memory."""
        return host

    def rest(self) -> None:  # noqa: B027 (most back ends hold nothing of a scene)
        """Lets go of the last scene and of this thread, so that any thread may `resume`."""

    def resume(self) -> None:  # noqa: B027
        """Ends a rest."""

    def timed_parts(self, band: np.ndarray, guide: np.ndarray) -> TimedParts:
        """`infer` on a tile of the host's, in parts that can each be timed."""
        return TimedParts(lambda: None, partial(self.infer, band, guide), lambda: None)

    def synchronize(self) -> None:  # noqa: B027 (most back ends queue nothing)
        """Waits for all queued work."""

    def self_check(self) -> float:
        """Runs two sets of weights against the reference, so that a swap that did not take shows.

        Returns the worst error, as a share of the output's deviation.
        """
        side = min(self.tile_size, 12) + 2 * HALO
        inputs = np.random.default_rng(0).standard_normal((2, side, side - 1), np.float32)
        errors = []
        for seed in (1, 2):
            weights = random_weights(seed)
            self.load(weights)
            expected = reference_forward(weights, inputs)
            errors.append(abs(self.infer(*inputs) - expected).max() / expected.std())
        worst = float(np.max(errors))
        if not worst <= TOLERANCES[self.precision]:
            raise UnavailableError(
                f"{self.name} failed its self-check: it is off by {worst:.2g} of the output's "
                "deviation against the CPU reference"
            )
        return worst

    def close(self) -> None:
        self.resources.close()

    def __enter__(self: B) -> B:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
