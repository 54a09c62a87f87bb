"""The algorithm Sharpen."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from .algorithm import Algorithm, Destination
from .layers import file_of, mask_file
from .styles import show_as_quality

_HELP = """\
Sharpens a hyperspectral cube to the resolution of a guide, which is a panchromatic image or a few \
sharp bands, such as Sentinel-2's or an orthophoto's.

Give the cube as a layer. For a product that QGIS cannot open as one cube, such as a PRISMA .he5 \
or an EnMAP .zip, give the file instead. PRISMA holds its own guide.

A mask marks ground that no fit may use, such as clouds. It is a layer of polygons, or a raster \
that is 0 on clear ground. Plain clouds are found without one.

A .vrt output is far smaller than a .tif. Keep it together with the folder that \
appears beside it. The quality raster says how much of the guide's detail each pixel got.
"""
_MASKS = {"MASK": "Mask for the cube", "GUIDE_MASK": "Mask for the guide"}


class Sharpen(Algorithm):
    def shortHelpString(self) -> str:
        return _HELP

    def initAlgorithm(self, config: Any = None) -> None:
        raster, polygons = QgsProcessing.TypeRaster, QgsProcessing.TypeVectorPolygon
        for parameter in (
            QgsProcessingParameterRasterLayer("INPUT", "Hyperspectral cube", optional=True),
            QgsProcessingParameterFile("PRODUCT", "Or a product file", optional=True),
            QgsProcessingParameterMultipleLayers("GUIDE", "Guide", raster, optional=True),
        ):
            self.addParameter(parameter)
        self.add_selection()
        for name, label in _MASKS.items():
            self.addParameter(
                QgsProcessingParameterMapLayer(name, label, optional=True, types=[raster, polygons])
            )
        for parameter in (
            QgsProcessingParameterBoolean("TUNE", "Tune on this scene (needs torch)", True),
            QgsProcessingParameterFile("BUNDLE", "Or apply this bundle of weights", optional=True),
            QgsProcessingParameterNumber(
                "GAMMA",
                "Bound on the spectral error",
                QgsProcessingParameterNumber.Double,
                optional=True,
                minValue=0.01,
                maxValue=10,
            ),
            QgsProcessingParameterString("MAX_MEMORY", "Most memory, as in 4G", optional=True),
        ):
            self.add_advanced(parameter)
        for parameter in (
            Destination("OUTPUT", "Sharpened cube", ["vrt", "tif", "img"]),
            Destination("QUALITY", "Quality", ["tif"], optional=True),
            QgsProcessingParameterFileDestination(
                "REPORT", "Report", "HTML files (*.html)", optional=True
            ),
        ):
            self.addParameter(parameter)

    def processAlgorithm(
        self, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, str]:
        cube = self.parameterAsRasterLayer(parameters, "INPUT", context)
        product = self.parameterAsFile(parameters, "PRODUCT", context)
        if (cube is None) == (not product):
            raise QgsProcessingException(
                "Give the cube as a layer or as a product file, but not both."
            )
        guides = self.parameterAsLayerList(parameters, "GUIDE", context)
        inputs = [product or file_of(cube, feedback)]
        flags = [f"--pan={file_of(guide, feedback)}" for guide in guides]
        flags += self.selection(parameters, context, not guides or guides[0].crs().isValid())
        if bundle := self.parameterAsFile(parameters, "BUNDLE", context):
            inputs.insert(0, bundle)
        elif not self.parameterAsBoolean(parameters, "TUNE", context):
            flags.append("--no-tune")
        outputs = {
            "OUTPUT": self.parameterAsOutputLayer(parameters, "OUTPUT", context),
            "QUALITY": self.parameterAsOutputLayer(parameters, "QUALITY", context),
            "REPORT": self.parameterAsFileOutput(parameters, "REPORT", context),
        }
        given = {
            "quality": outputs["QUALITY"],
            "report": outputs["REPORT"],
            "max-memory": self.parameterAsString(parameters, "MAX_MEMORY", context).strip(),
            "gamma": parameters.get("GAMMA")
            and self.parameterAsDouble(parameters, "GAMMA", context),
        }
        flags += [f"--{name}={value}" for name, value in given.items() if value]
        with TemporaryDirectory() as scratch:
            for name, flag, under in (
                ("MASK", "mask", cube),
                ("GUIDE_MASK", "pan-mask", next(iter(guides), None)),
            ):
                if (layer := self.parameterAsLayer(parameters, name, context)) is not None:
                    file = mask_file(layer, under, Path(scratch, f"{flag}.tif"), context, feedback)
                    flags += [f"--{flag}={file}"] if file else []
            verb = "apply" if bundle else "sharpen"
            if not self.run_rhopnn(verb, flags, inputs, outputs["OUTPUT"], context, feedback):
                return {}
        show_as_quality(context, outputs["QUALITY"])
        return {name: path for name, path in outputs.items() if path}
