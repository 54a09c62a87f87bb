"""Performs the forward pass's operations on the CPU, on all of its cores."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from rhopnn_runtime import native
from rhopnn_runtime.image import stacks
from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.filters import Separable, periodic, reflected
from rhopnn_runtime.image.windows import Window, moved, padded, shape_of, spans, tiles, whole
from rhopnn_runtime.image.workers import Workers
from rhopnn_runtime.method.local_gain import MOST_BOOST, boosted_for_short_taps
from rhopnn_runtime.method.network import HALO, LARGEST_INPUT
from rhopnn_runtime.method.operations import Kernel, Numbers

Network = Callable[[np.ndarray, np.ndarray], np.ndarray]
_NETWORK_BLOCK = 1032, 412  # whole numbers of the FFT's blocks, with their halo


def alike(kernel: Kernel) -> list[slice]:
    """The runs of channels that have the same taps."""
    keys = [tuple(taps.tobytes() for taps in one) for one in zip(*kernel.taps, strict=True)]
    stops = np.cumsum([len([*run]) for _, run in groupby(keys)]).tolist()
    return [*map(slice, [0, *stops], stops)] if len(stops) > 1 else [slice(0, None)]


def separable(kernel: Kernel, channel: int, shape: Sequence[int], window: Window) -> Separable:
    axes = zip(kernel.taps, kernel.strides, shape, window, strict=True)
    return Separable(
        *(
            periodic(x[channel].tobytes(), x.shape[1], step, kernel.mirrors, size, s.start, s.stop)
            for x, step, size, s in axes
        )
    )


class HostOperations:
    def __init__(
        self, numbers: Numbers, workers: Workers, networks: Sequence[Network] = ()
    ) -> None:
        self.numbers, self._workers, self._networks = numbers, workers, networks
        self.each = workers.each
        self._filters: dict[tuple[object, ...], list[tuple[slice, Separable]]] = {}

    def number(self, name: str, part: slice) -> np.ndarray:
        value = self.numbers[name][part]
        return value[:, None, None] if value.ndim == 1 else value

    def may_hold(self, condition: np.ndarray) -> bool:
        return bool(condition.any())

    def parts(self, count: int, size: int, cut: int = 0) -> list[slice]:
        return [*spans(count, size)]

    def first_alike(self, part: slice, names: Sequence[str]) -> slice:
        rows = np.hstack([x.reshape(len(x), -1) for x in map(self.numbers.__getitem__, names)])
        first = int((rows == rows[part]).all(axis=1).argmax())
        return slice(first, first + 1)

    def filter(
        self,
        by: Kernel,
        image: np.ndarray,
        window: Window | None = None,
        times: np.ndarray | None = None,
        plus: np.ndarray | None = None,
        sign: int = 1,
    ) -> np.ndarray:
        rows, columns = window = window or whole(image.shape[1:])
        key = by, image.shape[1:], rows.start, rows.stop, columns.start, columns.stop
        if not (runs := self._filters.get(key)):
            runs = [(run, separable(by, run.start, image.shape[1:], window)) for run in alike(by)]
            self._filters[key] = runs
        height, width = runs[0][1].shape
        out = self._workers.empty(len(image), height, width)

        def some(rows: slice) -> None:
            for run, one in runs:
                others = [
                    x if x is None else x[run if len(x) > 1 else np.s_[:], rows]
                    for x in (times, plus)
                ]
                at = rows, slice(0, width)
                stacks.filter_into(out[run, rows], one, at, image[run], others[0], others[1], sign)

        self._workers.by_rows(some, height, max(image.size, out.size))
        return out

    def mix(
        self, matrix: np.ndarray, image: np.ndarray, plus: np.ndarray | None = None, sign: int = 1
    ) -> np.ndarray:
        out = self._workers.empty(len(matrix), *image.shape[1:])

        def some(rows: slice) -> None:
            start = None if plus is None else plus[:, rows]
            stacks.mix_into(out[:, rows], matrix, image[:, rows], start, sign)

        self._workers.by_rows(some, image.shape[1], image.size)
        return out

    def scaled(self, image: np.ndarray, scale: np.ndarray, level: np.ndarray) -> np.ndarray:
        out = self._workers.empty(*image.shape)

        def some(rows: slice) -> None:
            np.multiply(image[:, rows], scale, out=out[:, rows])
            out[:, rows] -= level

        self._workers.by_rows(some, image.shape[1], image.size)
        return out

    def curve(self, part: slice, colours: np.ndarray) -> np.ndarray:
        (linear,), (heights,) = (self.numbers[f"images.{n}"][part] for n in ("linear", "heights"))
        if not heights.any():
            return colours if len(colours) == 1 else self.mix(linear[None], colours)
        curve = Curve(
            linear, self.numbers["steps.directions"], self.numbers["steps.offsets"], heights
        )
        out = self._workers.empty(1, *colours.shape[1:])
        self._workers.by_rows(lambda y: curve([*colours[:, y]], out[0, y]), out.shape[1], out.size)
        return out

    def boosted(
        self,
        rest: np.ndarray,
        lost: np.ndarray,
        regained: np.ndarray,
        boost: np.ndarray,
        rareness: np.ndarray,
    ) -> np.ndarray:
        if not native.is_built():
            return rest + boosted_for_short_taps(lost, regained, boost, rareness)
        out = self._workers.empty(*rest.shape)
        numbers = np.hstack([boost, rareness], dtype=np.float32)
        given = (
            *map(native.Stack, (rest, lost, regained)),
            len(out),
            numbers.ctypes.data,
            MOST_BOOST,
        )
        native.library().rhopnn_boost(*given, *out.shape[1:], native.Stack(out))
        return out

    def mean_sizes(self, image: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return stacks.mean_sizes(image, weights)

    def displaced(
        self, image: np.ndarray, by: np.ndarray, window: Window | None = None
    ) -> np.ndarray:
        rows, columns = window = window or whole(image.shape[1:])
        out = self._workers.empty(len(image), *shape_of(window))
        corners = np.broadcast_to(by[..., 0], (2, image.shape[1])).astype(float)
        corners[0] += np.arange(image.shape[1])
        corners[1] += columns.start
        self._workers.by_rows(
            lambda y: stacks.displace_into(out[:, y], image, corners[:, rows][:, y]),
            out.shape[1],
            out.size,
        )
        return out

    def network(
        self, part: slice, first: np.ndarray, second: np.ndarray, window: Window
    ) -> np.ndarray:
        out, infer = self._workers.empty(1, *shape_of(window)), self._networks[part.start]
        rows, columns = (reflected(size, HALO) for size in first.shape[1:])

        def correct(block: Window) -> None:
            down, across = padded(moved(block, window), HALO)
            at = np.ix_(rows[down], columns[across])
            if all(x.size == x.max() - x.min() + 1 for x in at):  # no edge, so no gathering
                at = tuple(slice(x.min(), x.max() + 1) for x in at)  # type: ignore[misc]
            out[0][block] = infer(
                *(x[0][at].clip(-LARGEST_INPUT, LARGEST_INPUT) for x in (first, second))
            )

        self.each(correct, tiles(shape_of(window), _NETWORK_BLOCK))
        return out

    def added(self, image: np.ndarray, other: np.ndarray, window: Window) -> np.ndarray:
        image[:, window[0], window[1]] += other
        return image
