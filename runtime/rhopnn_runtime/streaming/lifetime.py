"""What the runtime's sessions and rhopnn's have in common."""

from __future__ import annotations

import weakref
from typing import Any, TypeVar

from rhopnn_runtime.errors import InputError

Own = TypeVar("Own", bound="Closable")


class Closable:
    _closing: weakref.finalize[Any, Any]

    def close(self) -> None:
        raise NotImplementedError

    def _check_open(self) -> None:
        if not self._closing.alive:
            raise InputError("this session is closed; make a new one")

    def __enter__(self: Own) -> Own:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
