"""The algorithm Expand."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingException, QgsProcessingParameterRasterLayer

from .algorithm import Algorithm
from .layers import file_of
from .parameters import Destination


class Expand(Algorithm):
    def shortHelpString(self) -> str:
        return (
            "Writes a compact .vrt from Sharpen out in full, or only some of its bands and ground. "
            "This is much faster than Export or Translate. Use it before analysing a large area, "
            "or for programs that cannot read a .vrt."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(QgsProcessingParameterRasterLayer("INPUT", "Compact cube"), "A .vrt from Sharpen.")
        self.add_selection()
        self.add(Destination("OUTPUT", "Expanded cube", ["tif", "img"]), "GeoTIFF, or ENVI (.img).")

    def processAlgorithm(
        self, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, str]:
        if (cube := self.parameterAsRasterLayer(parameters, "INPUT", context)) is None:
            raise QgsProcessingException(self.invalidRasterError(parameters, "INPUT"))
        output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        flags, inputs = (
            self.selection(parameters, context, cube.crs().isValid()),
            [file_of(cube, feedback)],
        )
        finished = self.run_rhopnn("expand", flags, inputs, output, context, feedback)
        return {"OUTPUT": output} if finished else {}
