"""Reads a user's JSON file, and refuses at once one that would fill the memory."""

import json
from pathlib import Path
from typing import Any

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.decoding import decode

Json = dict[str, Any]

SUFFIXES = ".json", ".geojson"
_LARGEST, _MOST_CONTAINERS = 64 << 20, 1 << 20  # bytes, and lists and objects


def read_json(path: Path) -> Json:
    """Empty if the file holds anything but an object."""
    text = path.read_bytes() if path.stat().st_size <= _LARGEST else None
    if text is None or text.count(b"[") + text.count(b"{") > _MOST_CONTAINERS:
        raise InputError(
            f"{path}: is too large for a STAC item or a mask of polygons, with over 64 MiB or a "
            "million lists; name the right file, or simplify the polygons"
        )
    try:
        document = json.loads(decode(text, path))
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply for STAC or GeoJSON") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid JSON ({error}); mend it in a text editor") from None
    return document if isinstance(document, dict) else {}
