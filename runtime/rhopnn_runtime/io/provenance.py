"""The record of how an output was made, which travels in its metadata."""

import json
from contextlib import suppress
from typing import Any

from rhopnn_runtime.image.raster import Raster

FIELD_TAG = "RHOPNN_FIELD"  # the displacement field, which is too long for the main tag
FIELD_DOMAIN = "RHOPNN"  # holds that tag in a GeoTIFF, so that gdalinfo does not print it


def provenance(raster: Raster) -> dict[str, Any]:
    """What rhopnn recorded in a file that it wrote. Empty for any other file."""
    with suppress(ValueError):
        made = json.loads(raster.tags.get("RHOPNN", ""))
        if isinstance(made, dict):
            return made
    return {}
