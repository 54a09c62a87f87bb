"""Text for messages."""

from collections.abc import Iterable
from itertools import groupby


def one_line(text: object) -> str:
    """Removes line breaks and control characters, which a terminal or a header would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def ranges(numbers: Iterable[int]) -> str:
    """Spells 1, 2, 3, 7 as `1-3,7`."""
    runs = groupby(enumerate(numbers), lambda item: item[1] - item[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)
