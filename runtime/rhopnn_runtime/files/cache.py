"""Keeps what rhopnn compiles for this machine: TensorRT engines and CUDA kernels."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from rhopnn_runtime.errors import warn
from rhopnn_runtime.files.atomic import write_atomically


def cache_folder() -> Path:
    """A GPU is used only on Linux, so this follows its convention."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rhopnn")  # noqa: PTH111
    return Path(os.environ.get("RHOPNN_CACHE_DIR") or usual)


def cached(name: str, key: bytes, build: Callable[[], bytes], rebuild: bool = False) -> bytes:
    """What `build` gives, which must depend on nothing but `key`.

    Damaged machine code can crash the driver, so each file starts with a checksum.
    """
    stem, _, suffix = name.rpartition(".")
    path = cache_folder() / f"{stem}-{hashlib.sha256(key).hexdigest()[:24]}.{suffix}"
    with suppress(OSError):
        stored = b"" if rebuild else path.read_bytes()
        if stored[:32] == hashlib.sha256(key + stored[32:]).digest():
            return stored[32:]
    body = build()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(key + body).digest() + body)
    except OSError as error:
        warn(
            f"cannot write to the cache {path.parent} ({error.strerror}), so every run compiles "
            "anew; set RHOPNN_CACHE_DIR to a writable folder"
        )
    return body
