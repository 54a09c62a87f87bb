"""The errors and the warning that users meet."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class RhopnnError(Exception):
    """A run failed. The command line exits with 1."""


class InputError(RhopnnError, ValueError):
    """A file or an option cannot be used. The command line exits with 2."""


class UnavailableError(InputError):
    """A package, a back end or a device that was asked for does not work on this machine."""


class RhopnnWarning(UserWarning):
    """An assumption that was made, or a band that needs attention."""


def warn(message: str) -> None:
    warnings.warn(message, RhopnnWarning, stacklevel=2)


def require(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or names the command that installs it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise UnavailableError(
            f"cannot import {module} ({error}); install it with: pip install 'rhopnn[{extra}]'"
        ) from error


@contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Turns whatever a parser raises on a damaged file into one error that names the file."""
    try:
        yield
    except (RhopnnError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ or error
        raise InputError(
            f"{name}: cannot be read as {kind} ({cause}); it may be truncated or damaged"
        ) from error
