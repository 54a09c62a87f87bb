"""Rectangular windows on an image."""

from collections.abc import Iterator, Sequence

Window = tuple[slice, slice]
Shape = tuple[int, int]


def spans(length: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def tiles(shape: Shape, size: int | Shape) -> list[Window]:
    height, width = (size, size) if isinstance(size, int) else size
    return [(ys, xs) for ys in spans(shape[0], height) for xs in spans(shape[1], width)]


def whole(shape: Sequence[int]) -> Window:
    return slice(0, shape[0]), slice(0, shape[1])


def shape_of(window: Window) -> Shape:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def padded(window: Window, margin: int) -> Window:
    """The window with its margin, on a copy of the image that was padded by that margin."""
    rows, columns = (slice(span.start, span.stop + 2 * margin) for span in window)
    return rows, columns


def moved(window: Window, origin: Window, sign: int = 1) -> Window:
    """A window within `origin` in the image's coordinates, or the reverse with `sign` -1."""
    rows, columns = (
        slice(span.start + sign * by.start, span.stop + sign * by.start)
        for span, by in zip(window, origin, strict=True)
    )
    return rows, columns
