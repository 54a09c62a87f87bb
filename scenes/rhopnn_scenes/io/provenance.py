"""The record of how an output was made, which travels in its metadata."""

import json
from contextlib import suppress
from typing import Any

from rhopnn_scenes.image.raster import Raster

# The displacement field and the map of excluded pixels are too long for the main tag.
LONG_TAGS = FIELD_TAG, EXCLUDED_TAG = "RHOPNN_FIELD", "RHOPNN_EXCLUDED"
ALL_TAGS = "RHOPNN", *LONG_TAGS
LONG_DOMAIN = "RHOPNN"  # holds them in a GeoTIFF, so that gdalinfo does not print them


def provenance(raster: Raster) -> dict[str, Any]:
    """What rhopnn recorded in a file that it wrote. Empty for any other file."""
    with suppress(ValueError):
        made = json.loads(raster.tags.get("RHOPNN", ""))
        if isinstance(made, dict):
            return made
    return {}
