"""Keeps a back end open from one run to the next, with its engine, kernels and self-checks."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rhopnn.runs.backends import open_backend
from rhopnn_runtime.errors import InputError
from rhopnn_scenes.backends.base import Backend
from rhopnn_scenes.backends.gpu import GpuBackend, tile_for

# The back end, the device, the precision, whether torch tunes too, the tile size and the engine.
Wanted = tuple[str, str, str, bool, int | None, Path | None]


class WarmBackend:
    """It serves one run at a time, on any thread."""

    def __init__(self) -> None:
        self._backend: Backend | None = None
        self._wanted: Wanted | None = None
        self._largest_tile = 0  # that the open back end was allowed

    @contextmanager
    def serving(self, wanted: Wanted, shape: tuple[int, ...]) -> Iterator[Backend]:
        """`shape` is the guide's. A GPU's tile is no larger than that needs."""
        tile, backend = tile_for(shape), self._backend
        is_sized = isinstance(backend, GpuBackend) and not any(wanted[-2:])
        # Each size has its own engine, so one that is a step too small is kept.
        if wanted != self._wanted or (
            backend and is_sized and (backend.tile_size > tile or tile > 2 * self._largest_tile)
        ):
            self.close()
        if self._backend is None:
            self._backend = open_backend(*wanted, largest_tile=tile)
            self._wanted, self._largest_tile = wanted, tile
        try:
            self._backend.resume()
            yield self._backend
            self._backend.rest()
        except InputError:
            self._backend.rest()
            raise
        except BaseException:
            with suppress(Exception):  # the first failure is the one to report
                self.close()  # its state is unknown
            raise

    def close(self) -> None:
        backend, self._backend = self._backend, None
        if backend:
            backend.close()
