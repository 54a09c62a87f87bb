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
    QgsProcessingParameterExtent,
    QgsProcessingParameterString,
)

from .command import CommandError, clean_environment, find_command, run, without_secrets
from .layers import label_with_wavelengths
from .parameters import Flag
from .styles import show_in_true_colour
from .wording import in_the_dialogs_words

COMMAND_SETTING = "RHOPNN_COMMAND"
_SHARE_OF_THE_RUN = 95  # per cent; QGIS then loads and stretches the result


class Algorithm(QgsProcessingAlgorithm):
    def name(self) -> str:
        return type(self).__name__.lower()

    def displayName(self) -> str:
        return type(self).__name__

    def createInstance(self) -> Algorithm:
        return type(self)()

    def add(self, parameter: Any, help_text: str, advanced: bool = False) -> None:
        parameter.setHelp(help_text)
        if advanced:
            parameter.setFlags(parameter.flags() | Flag.FlagAdvanced)
        self.addParameter(parameter)

    def add_text(self, name: str, label: str, help_text: str) -> None:
        self.add(QgsProcessingParameterString(name, label, optional=True), help_text, advanced=True)

    def add_selection(self) -> None:
        self.add(
            QgsProcessingParameterExtent("EXTENT", "Extent", optional=True),
            "Only this area is written. A small one is a quick way to try a pair.",
        )
        self.add_text("WAVELENGTHS", "Wavelengths", "Only this range in nm, as in 400-1000.")
        self.add_text("BANDS", "Bands", "Only these bands of the cube, as in 1-40,55.")
        self.add(
            QgsProcessingParameterBoolean("COG", "Make a .tif cloud optimised", False),
            "Compresses it and adds overviews, so that it draws quickly and suits a server.",
            advanced=True,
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
                feedback.setProgress(_SHARE_OF_THE_RUN * event["fraction"])
                if not event["done"]:
                    feedback.setProgressText(event["stage"])
            elif event["event"] == "warning":
                feedback.pushWarning(in_the_dialogs_words(event["message"]))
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
            raise QgsProcessingException(in_the_dialogs_words(str(error))) from error
        if result is None:
            feedback.pushInfo("The run was cancelled, and its unfinished work was removed.")
            # The dialog goes on to report any run that was cancelled as one that failed.
            feedback.reportError = lambda *_, **__: None
            return False
        for line in (result.get("verdict") or {}).get("lines", ()):
            feedback.pushInfo(in_the_dialogs_words(line))
        feedback.setProgressText("Loading the result")
        label_with_wavelengths(output, result["bands"])
        show_in_true_colour(context, output, result["bands"])
        return True
