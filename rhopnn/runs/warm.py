"""Keeps a back end open from one run to the next, with its engine, kernels and self-checks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from rhopnn.runs.backends import open_backend
from rhopnn_runtime.errors import InputError
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.gpu import GpuBackend, tile_for

if TYPE_CHECKING:
    from rhopnn_runtime import Session

Held = TypeVar("Held", bound="Backend | Session")
# The back end, the device, the precision, whether torch tunes too, the tile size and the engine.
Wanted = tuple[str, str, str, bool, int | None, Path | None]


class Warm(Generic[Held]):
    """Keeps a back end open from one use to the next, for as long as the same one is wanted."""

    def __init__(self) -> None:
        self.held: Held | None = None
        self._wanted: object = None

    @contextmanager
    def using(self, wanted: object, opener: Callable[[], Held]) -> Iterator[Held]:
        if wanted != self._wanted:
            self.close()
        if self.held is None:
            self.held, self._wanted = opener(), wanted
        try:
            yield self.held
        except InputError:
            raise
        except BaseException:
            with suppress(Exception):  # the first failure is the one to report
                self.close()  # its state is unknown
            raise

    def close(self) -> None:
        held, self.held = self.held, None
        if held:
            held.close()


class WarmBackend(Warm[Backend]):
    """It serves one run at a time, on any thread."""

    _largest_tile = 0  # that the open back end was allowed

    @contextmanager
    def serving(self, wanted: Wanted, shape: tuple[int, ...]) -> Iterator[Backend]:
        """`shape` is the guide's. A GPU's tile is no larger than that needs."""
        tile, held = tile_for(shape), self.held
        is_sized = isinstance(held, GpuBackend) and not any(wanted[-2:])
        # Each size has its own engine, so one that is a step too small is kept.
        if held and is_sized and (held.tile_size > tile or tile > 2 * self._largest_tile):
            self.close()

        def opened() -> Backend:
            self._largest_tile = tile
            return open_backend(*wanted, largest_tile=tile)

        with self.using(wanted, opened) as backend:
            backend.resume()
            try:
                yield backend
            except InputError:
                backend.rest()
                raise
            backend.rest()
