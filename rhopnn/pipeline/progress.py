"""Progress bars on stderr."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def track(
    items: Iterable[T], label: str, total: int, show: bool | None, done: int = 0
) -> Iterator[T]:
    """With `show` None, bars appear on terminals only."""
    if not (sys.stderr.isatty() if show is None else show):
        yield from items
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
