"""The dialogs' inputs that need more than QGIS offers. Enums have their full names, for Qt 6."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingParameterDefinition,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProject,
    QgsRasterLayer,
)

Flag = QgsProcessingParameterDefinition.Flag


class Destination(QgsProcessingParameterRasterDestination):
    """A raster to write, in one of these formats. The first is the default."""

    def __init__(
        self,
        name: str,
        label: str,
        extensions: list[str],
        optional: bool = False,
        by_default: bool = True,
    ) -> None:
        super().__init__(name, label, optional=optional, createByDefault=by_default)
        self._extensions = extensions

    def clone(self) -> Destination:
        optional = bool(self.flags() & Flag.FlagOptional)
        copy = Destination(
            self.name(), self.description(), self._extensions, optional, self.createByDefault()
        )
        copy.setHelp(self.help())
        return copy

    def defaultFileExtension(self) -> str:
        return self._extensions[0]

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return self._extensions


class Cube(QgsProcessingParameterRasterLayer):
    """The dialog shows it as required, with the project's layer of the most bands. It may still be
    empty, since a product's file can take its place."""

    def __init__(self, name: str, label: str) -> None:
        super().__init__(name, label)
        layers = QgsProject.instance().mapLayers().values()
        if rasters := [layer for layer in layers if isinstance(layer, QgsRasterLayer)]:
            # Of a cube and its sharpened result, the cube is the smaller.
            best = max(rasters, key=lambda layer: (layer.bandCount(), -layer.width()))
            self.setGuiDefaultValueOverride(best.id())

    def clone(self) -> Cube:
        copy = Cube(self.name(), self.description())
        copy.setHelp(self.help())
        return copy

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return not value or bool(super().checkValueIsAcceptable(value, context))
