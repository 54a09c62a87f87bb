"""The errors and the warning that users meet."""

import importlib
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

_SCHEME = r"\b(?:https?|ftps?|s3|gs|az):/{1,2}"
_USER = re.compile(rf"({_SCHEME})(?:[^/\s]*|[^/\s:]*:(?![ /])[^/\n]*)@", re.I)
# People paste addresses with spaces in them: in the path, and between a query's fields.
_QUERY = re.compile(
    rf"({_SCHEME}(?:[^\s?]*|[^?\n]*(?=\?[^\s=]+=))|/vsicurl(?=\?))"
    r"\?(?:[^\n]*&[\w.-]+=)?\S*?(?=[:,;'\")]*(?:\s|$))",
    re.I,
)
_NOT_KNOWN = re.compile(
    r"not recogni[sz]ed|not supported|unsupported|missing codec|unknown mat file|pickle", re.I
)


def without_secrets(text: str) -> str:
    """Drops the user part and the query of each URL, since either may hold a password or a
    token."""
    return _QUERY.sub(r"\1", _USER.sub(r"\1", text))


class RhopnnError(Exception):
    """A run failed. The command line exits with 1."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(x) if isinstance(x, str) else x for x in args))


class InputError(RhopnnError, ValueError):
    """A file or an option cannot be used. The command line exits with 2."""


class UnavailableError(InputError):
    """A package, a back end or a device that was asked for does not work on this machine."""


class MissingError(UnavailableError):
    """It is not installed at all."""


class RhopnnWarning(UserWarning):
    """An assumption that was made, or a band that needs attention."""


def warn(message: str) -> None:
    warnings.warn(without_secrets(message), RhopnnWarning, stacklevel=2)


def require(module: str, extra: str, otherwise: str = "") -> ModuleType:
    """Imports an optional dependency, or says how to get it, and `otherwise` how to do without."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        is_absent = isinstance(error, ModuleNotFoundError)
        remedy = f"install it with: {install_command(extra)}"
        if not os.access(sys.prefix, os.W_OK):  # as in a container
            remedy = f"use an image or an environment of your own that has the extra '{extra}'"
        raise (MissingError if is_absent else UnavailableError)(
            f"cannot import {module} ({error}); {otherwise and f'{otherwise}, or '}{remedy}"
        ) from error


def install_command(extra: str) -> str:
    """A command that adds an extra's packages to this Python. It names them one by one, because
    rhopnn itself is on no package index."""
    from importlib import metadata  # slow to import

    listed = []
    for name in ("rhopnn-runtime", "rhopnn"):
        with suppress(metadata.PackageNotFoundError):  # a clone may have installed neither
            listed = [line.partition(";") for line in metadata.requires(name) or ()]
    needed = [
        name.strip() + (f"; {others}" if others else "")
        for name, _, marker in listed
        if f'extra == "{extra}"' in marker
        for others in [marker.partition("extra ==")[0].strip().removesuffix("and").strip()]
    ]
    words = [sys.executable, "-m", "pip", "install", *(needed or [f".[{extra}]"])]
    if sys.platform == "win32":  # its shells know no single quotes
        return " ".join(f'"{word}"' if re.search(r"[ <>;\[]", word) else word for word in words)
    return shlex.join(words)


@contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Turns whatever a parser raises on a damaged file into one error that names the file."""
    try:
        yield
    except (RhopnnError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ or error
        if _NOT_KNOWN.search(str(cause)):
            raise InputError(
                f"{name}: is not {kind} in a form that rhopnn reads ({cause}); name the image "
                "itself, or export it as GeoTIFF, ENVI or netCDF"
            ) from error
        raise InputError(
            f"{name}: cannot be read as {kind} ({cause}); it may be truncated or damaged, so "
            "get a fresh copy"
        ) from error
