"""What flies: it reads a stream file, and sharpens a sensor's lines. See docs/streams.md.

`Session` is imported on first use, so that `rhopnn --help` starts at once.
"""

from typing import TYPE_CHECKING, Any

from rhopnn_runtime.errors import InputError, RhopnnError, RhopnnWarning
from rhopnn_runtime.version import VERSION as __version__

__all__ = ["InputError", "RhopnnError", "RhopnnWarning", "Session", "__version__"]

if TYPE_CHECKING:
    from rhopnn_runtime.streaming.session import Session
else:

    def __getattr__(name: str) -> Any:
        if name != "Session":
            raise AttributeError(f"module 'rhopnn_runtime' has no attribute {name!r}")
        from rhopnn_runtime.streaming.session import Session

        return Session
