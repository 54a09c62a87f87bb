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
    QgsProject,
    QgsRasterMinMaxOrigin,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtGui import QColor

from .colours import true_colour_bands

_waiting: list[Any] = []  # QGIS does not keep the Python half of a post-processor alive
# Each class's greatest value, its opacity, and its line in the legend.
_QUALITY = (
    (10, 150, "No detail added: masked, or the two images disagree"),
    (90, 70, "Some of the guide's detail"),
    (100, 0, "Fully sharpened (transparent)"),
)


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
        QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum,
        QgsRasterMinMaxOrigin.Limits.CumulativeCut,
    )


def show_as_quality(context: Any, path: str) -> None:
    _when_loaded(context, path, _veil)


def _veil(layer: Any) -> None:
    """Clear where the guide gave all its detail, so that the cube shows through."""
    ramp, shader = QgsColorRampShader(0, 100), QgsRasterShader(0, 100)
    ramp.setColorRampType(QgsColorRampShader.Type.Discrete)
    ramp.setColorRampItemList(
        [
            QgsColorRampShader.ColorRampItem(most, QColor(255, 0, 255, opacity), label)
            for most, opacity, label in _QUALITY
        ]
    )
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(0)
    renderer.setClassificationMax(100)
    layer.setRenderer(renderer)
    QTimer.singleShot(0, partial(_untick, layer.id()))  # it may not be in the layer tree yet


def _untick(layer_id: str) -> None:
    if (node := QgsProject.instance().layerTreeRoot().findLayer(layer_id)) is not None:
        node.setItemVisibilityChecked(False)
