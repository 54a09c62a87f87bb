"""Styles the layers that Processing loads when a run has finished."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qgis.core import (
    QgsColorRampShader,
    QgsContrastEnhancement,
    QgsMultiBandColorRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterMinMaxOrigin,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt.QtGui import QColor

from .colours import true_colour_bands

_waiting: list[Any] = []  # QGIS does not keep the Python half of a post-processor alive


class _Style(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, apply: Callable[[Any], None]) -> None:
        super().__init__()
        self._apply = apply
        _waiting.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        self._apply(layer)
        layer.triggerRepaint()


def _when_loaded(context: Any, path: str, apply: Callable[[Any], None]) -> None:
    if path and context.willLoadLayerOnCompletion(path):
        context.layerToLoadOnCompletionDetails(path).setPostProcessor(_Style(apply))


def show_in_true_colour(context: Any, path: str, bands: list[dict[str, Any]]) -> None:
    _when_loaded(context, path, partial(_colour, true_colour_bands(bands)))


def _colour(numbers: list[int], layer: Any) -> None:
    layer.setRenderer(QgsMultiBandColorRenderer(layer.dataProvider(), *numbers))
    layer.setContrastEnhancement(
        QgsContrastEnhancement.StretchToMinimumMaximum, QgsRasterMinMaxOrigin.CumulativeCut
    )


def show_as_quality(context: Any, path: str) -> None:
    _when_loaded(context, path, _veil)


def _veil(layer: Any) -> None:
    """Clear where the guide gave all its detail, so that the cube shows through."""
    ramp, shader = QgsColorRampShader(0, 100), QgsRasterShader(0, 100)
    ramp.setColorRampItemList(
        [
            QgsColorRampShader.ColorRampItem(0, QColor(255, 0, 255, 150), "only interpolated"),
            QgsColorRampShader.ColorRampItem(100, QColor(255, 0, 255, 0), "all of the detail"),
        ]
    )
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(0)
    renderer.setClassificationMax(100)
    layer.setRenderer(renderer)
