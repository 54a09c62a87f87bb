"""The few numbers that a method fits on a whole image. All else that it does is local."""

from collections.abc import Callable, Sequence
from typing import Any


class Numbers:
    """Fits each, and keeps it for a bundle. When the method is traced into a graph, a subclass
    answers with the graph's weights instead."""

    def __init__(self) -> None:
        self.fitted: dict[str, Sequence[float]] = {}

    def __call__(self, name: str, fit: Callable[[], Sequence[float]]) -> Sequence[Any]:
        self.fitted[name] = fit()
        return self.fitted[name]
