"""Keeps a back end open from one run to the next, with its engine, kernels and self-checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rhopnn.runs.backends import open_backend
from rhopnn_runtime.engines.choosing import Warm
from rhopnn_runtime.errors import InputError
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.gpu import GpuBackend, tile_for

# The back end, the device, the precision, whether torch tunes too, the tile size and the engine.
Wanted = tuple[str, str, str, bool, int | None, Path | None]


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
