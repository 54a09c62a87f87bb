"""Shows how far a run is: as bars on stderr, or as events for a program."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
# None shows bars on terminals only. A function gets each event as a dict.
Progress = bool | Callable[[dict[str, Any]], object] | None

# Roughly where each stage of a sharpening begins and ends. Any other stage is a whole run.
_SPANS = {
    "Reading": (0.0, 0.04),
    "Registering": (0.04, 0.12),
    "Tuning": (0.12, 0.3),
    "Components": (0.3, 0.55),
    "Sharpening": (0.55, 0.8),
    "Scoring": (0.8, 0.9),
    "Reporting": (0.9, 1.0),
}


def announce(show: Progress, stage: str, done: int = 0, total: int = 1) -> None:
    """Tells a program how far a stage is."""
    if callable(show):
        start, end = _SPANS.get(stage, (0.0, 1.0))
        fraction = round(start + (end - start) * done / (total or 1), 4)
        show(
            {
                "event": "progress",
                "stage": stage,
                "done": done,
                "total": total,
                "fraction": fraction,
            }
        )


def track(items: Iterable[T], label: str, total: int, show: Progress, done: int = 0) -> Iterator[T]:
    if callable(show) or not (sys.stderr.isatty() if show is None else show):
        announce(show, label, done, total)
        for count, item in enumerate(items, done + 1):
            yield item
            announce(show, label, count, total)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description:<10}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, redirect_stdout=False, refresh_per_second=2
    ) as bars:
        task = bars.add_task(label, total=total, completed=done)
        for item in items:
            yield item
            bars.advance(task)
