"""Runs a pipeline's graph on one tile after another."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial

import numpy as np

from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.streaming.interface import CUBE, ERROR, GUIDE, SHARP, Graph
from rhopnn_runtime.system import usable_threads
from rhopnn_scenes.backends.base import Stages
from rhopnn_scenes.backends.onnxruntime import cpu_session

Tile = tuple[np.ndarray, np.ndarray]  # (bands, rows, columns), and each band's spectral error


class Runner(ABC):
    """A result is good until the next call. All methods need `current` to be in force."""

    name: str
    device = "cpu"
    lag = 0  # how many tiles later `run` gives a result

    def __init__(self, graph: Graph) -> None:
        self.graph, self.resources = graph, ExitStack()

    def current(self) -> AbstractContextManager[None]:
        return nullcontext()

    @abstractmethod
    def load(self, weights: Weights) -> None:
        """Injects weights for the tiles that follow."""

    @abstractmethod
    def run(self, cube: np.ndarray, guide: np.ndarray) -> list[Tile]:
        """Starts on a tile, and returns the one that is finished, if any."""

    def drain(self) -> list[Tile]:
        """Waits for the tile that is still in work, if any."""
        return []

    def stages(self, cube: np.ndarray, guide: np.ndarray) -> Stages:
        """One tile's work, in parts that can each be timed."""
        return Stages(lambda: None, partial(self.run, cube, guide), lambda: None)

    def self_check(self) -> None:
        """Without its networks, the graph must leave flat ground flat. Placeholders would not."""
        weights, shapes = self.graph.weights(), self.graph.shapes
        self.load({n: value * (not n.startswith("network")) for n, value in weights.items()})
        level = 1 + 2 * max(
            float(abs(weights["basis.means"]).max()), abs(self.graph.layout.nodata or 0)
        )
        guide = np.broadcast_to(weights["guide.means"][0] + 0.5, shapes[GUIDE][1:])
        ((sharp, _),) = self.run(np.full(shapes[CUBE][1:], level, np.float32), guide) + self.drain()
        if not (error := float(max(sharp.max() / level - 1, 1 - sharp.min() / level))) < 0.01:
            raise UnavailableError(
                f"{self.name} failed its self-check: flat ground is off by {error:.2g} of its level"
            )

    def close(self) -> None:
        with self.current():
            self.resources.close()


class OnnxCpuRunner(Runner):
    name = "onnxruntime"

    def load(self, weights: Weights) -> None:
        self._session = None  # frees its memory first
        self._session = cpu_session(self.graph.graph(weights), usable_threads())

    def run(self, cube: np.ndarray, guide: np.ndarray) -> list[Tile]:
        assert self._session
        sharp, errors = self._session.run([SHARP, ERROR], {CUBE: cube[None], GUIDE: guide[None]})
        return [(sharp[0], errors[0])]
