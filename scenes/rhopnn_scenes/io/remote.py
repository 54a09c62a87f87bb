"""Files on a server, which GDAL reads by ranges of bytes: with time limits, a second try, and no
secret from the URL in any message."""

import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import rasterio

from rhopnn_runtime.errors import InputError, without_secrets
from rhopnn_scenes.io.gdal_access import gdal, open_dataset

T = TypeVar("T")

_REMOTE = re.compile(r"(?:https?|s3)://|(?:/vsi\w+/+\{?)?/?vsi(?:curl|s3)", re.I)
_ONLY_LOCAL = (
    ".nc",
    ".h5",
    ".he5",
    ".mat",
    ".npy",
    ".zip",
    ".tar",
    ".gz",
    ".tgz",
    ".zarr",
    ".hdr",
    ".json",
)
# GDAL's own default is to wait for ever. The same names in the environment override these.
_OPTIONS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_TIME": "15",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "100",
    "GDAL_HTTP_MAX_RETRY": "2",
    "GDAL_HTTP_RETRY_DELAY": "1",
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    "CPL_VSIL_CURL_CACHE_SIZE": str(128 << 20),
}
_LOGS = [
    logging.getLogger(f"rasterio{part}")
    for part in ("", ".env", "._env", "._err", "._base", "._io")
]
_SHORTEST_SECRET = 6  # a shorter value, such as that of sp=r, would match ordinary words


def is_remote(name: str) -> bool:
    return bool(_REMOTE.match(name))


class RemoteFile:
    def __init__(self, url: str) -> None:
        self.name, lower = without_secrets(url.partition("?")[0]), url.lower()
        if "http" in lower.partition("/")[0] or lower.startswith("/vsicurl/"):
            url = url.replace(" ", "%20")
        self.gdal_name = url
        if not lower.startswith("/vsi"):
            if self.name.lower().rstrip("/").endswith(_ONLY_LOCAL):
                raise InputError(
                    f"{self.name}: only images such as GeoTIFF are read from a server; download it"
                )
            self.gdal_name = f"/vsis3/{url[5:]}" if lower.startswith("s3:") else f"/vsicurl/{url}"
        query = url.partition("?")[2]
        user = urlsplit(url[max(lower.find("http"), 0) :]).netloc.rpartition("@")[0]
        values = [x for x in re.split(r"[&=:]", f"{query}&{user}") if len(x) >= _SHORTEST_SECRET]
        self._secrets = [f"?{query}"] * bool(query) + values + list(map(unquote, values))

    def _scrubbed(self, text: str) -> str:
        """GDAL also quotes a URL's last part alone, with its query."""
        for secret in self._secrets:
            text = text.replace(secret, "")
        return without_secrets(text)

    def _scrub_record(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = self._scrubbed(record.getMessage()), ()
        return True

    def attempt(self, work: Callable[[], T]) -> T:
        """Runs GDAL calls on the file. The second try drops what GDAL has cached of it, because
        that includes failures and answers that broke off."""
        options = {key: value for key, value in _OPTIONS.items() if key not in os.environ}
        with gdal():
            for log in _LOGS:
                log.addFilter(self._scrub_record)
            try:
                for again in ({}, {"CPL_VSIL_CURL_NON_CACHED": "/vsicurl:/vsis3/"}):
                    try:
                        with rasterio.Env(**options, **again):
                            if again:
                                self._forget()
                            return work()
                    except (InputError, MemoryError):
                        raise
                    except Exception as error:  # GDAL's errors share no public base
                        cause = self._scrubbed(str(error.__cause__ or error))
            finally:
                for log in _LOGS:
                    log.removeFilter(self._scrub_record)
        # Raised out here, so that no traceback leads back to an error that quotes the URL.
        raise InputError(
            f"{self.name}: cannot be read from its server ({cause}); check the address, your "
            "access and the connection, or download the file"
        )

    def _forget(self) -> None:
        """Closing a file that is marked as not cached empties its cache."""
        with suppress(Exception):
            open_dataset(self.gdal_name).close()
