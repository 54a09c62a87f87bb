"""A Processing provider for QGIS. It needs only QGIS's own Python, and runs the rhopnn command."""

from __future__ import annotations

from typing import Any


def classFactory(iface: Any) -> Any:
    from .provider import Plugin

    return Plugin()
