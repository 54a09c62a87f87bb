"""Adds the algorithms and one setting to Processing."""

from __future__ import annotations

from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithm import COMMAND_SETTING
from .expand import Expand
from .sharpen import Sharpen


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "rhopnn"

    def name(self) -> str:
        return "rhopnn"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        label = "The rhopnn command, if it is not on PATH"
        ProcessingConfig.addSetting(
            Setting(self.name(), COMMAND_SETTING, label, "", valuetype=Setting.FILE)
        )
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(COMMAND_SETTING)

    def loadAlgorithms(self) -> None:
        for algorithm in (Sharpen(), Expand()):
            self.addAlgorithm(algorithm)

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif", "vrt", "img"]


class Plugin:
    def __init__(self) -> None:
        self._provider: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None
