"""What Sharpen and Expand share: choosing bands and ground, running rhopnn, showing the result."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsApplication,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterExtent,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
)

from .command import CommandError, clean_environment, find_command, run, without_secrets
from .styles import show_in_true_colour

COMMAND_SETTING = "RHOPNN_COMMAND"


class Destination(QgsProcessingParameterRasterDestination):
    """A raster to write, in one of these formats. The first is the default."""

    def __init__(
        self, name: str, label: str, extensions: list[str], optional: bool = False
    ) -> None:
        super().__init__(name, label, optional=optional)
        self._extensions = extensions

    def clone(self) -> Destination:
        optional = bool(self.flags() & QgsProcessingParameterDefinition.FlagOptional)
        return Destination(self.name(), self.description(), self._extensions, optional)

    def defaultFileExtension(self) -> str:
        return self._extensions[0]

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return self._extensions


class Algorithm(QgsProcessingAlgorithm):
    def name(self) -> str:
        return type(self).__name__.lower()

    def displayName(self) -> str:
        return type(self).__name__

    def createInstance(self) -> Algorithm:
        return type(self)()

    def add_advanced(self, parameter: Any) -> None:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.FlagAdvanced)
        self.addParameter(parameter)

    def add_selection(self) -> None:
        self.addParameter(QgsProcessingParameterExtent("EXTENT", "Extent", optional=True))
        for name, label in (
            ("WAVELENGTHS", "Wavelengths in nm, as in 400-1000"),
            ("BANDS", "Bands, as in 1-40,55"),
        ):
            self.add_advanced(QgsProcessingParameterString(name, label, optional=True))
        self.add_advanced(
            QgsProcessingParameterBoolean("COG", "Make a .tif cloud optimised", False)
        )

    def selection(self, parameters: dict[str, Any], context: Any, on_a_map: bool) -> list[str]:
        texts = {
            n: self.parameterAsString(parameters, n.upper(), context)
            for n in ("bands", "wavelengths")
        }
        flags = [f"--{name}={text}" for name, text in texts.items() if text.strip()]
        if self.parameterAsBoolean(parameters, "COG", context):
            flags.append("--format=cog")
        if (box := self.parameterAsExtent(parameters, "EXTENT", context)).isNull():
            return flags
        left, bottom, right, top = box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()
        crs = self.parameterAsExtentCrs(parameters, "EXTENT", context)
        if not on_a_map:  # QGIS draws such an image with its rows going down from y = 0
            bottom, top = -top, -bottom
        elif crs.isValid():
            flags.append(f"--bounds-crs={crs.toWkt()}")
        return [*flags, f"--bounds={left!r} {bottom!r} {right!r} {top!r}"]

    def run_rhopnn(
        self,
        verb: str,
        flags: list[str],
        inputs: list[str],
        output: str,
        context: Any,
        feedback: Any,
    ) -> bool:
        """Returns whether the run has finished, and was not cancelled."""

        def show(event: dict[str, Any]) -> None:
            if event["event"] == "progress":
                feedback.setProgress(100 * event["fraction"])
                if not event["done"]:
                    feedback.setProgressText(event["stage"])
            elif event["event"] == "warning":
                feedback.pushWarning(event["message"])
            elif event["event"] == "text":
                feedback.pushConsoleInfo(event["message"])

        # With "=" and "--", no file name can pass for a flag.
        shared = [f"--output={output}", "--overwrite", "--json", "--progress-json", "--"]
        variables = clean_environment(os.environ, QgsApplication.prefixPath())
        try:
            program = find_command(ProcessingConfig.getSetting(COMMAND_SETTING))
            command = [program, verb, *flags, *shared, *inputs]
            feedback.pushCommandInfo(shlex.join(map(without_secrets, command)))
            result = run(command, variables, Path(output), show, feedback.isCanceled)
        except CommandError as error:
            raise QgsProcessingException(str(error)) from error
        if result is None:
            return False
        if result.get("e_max") is not None:
            feedback.pushInfo(f"The worst band's spectral error is {result['e_max']:.2f}.")
        show_in_true_colour(context, output, result["bands"])
        return True
