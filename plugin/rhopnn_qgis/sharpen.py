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
)

from .algorithm import Algorithm
from .layers import file_of, mask_file
from .parameters import Cube, Destination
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
# The parameters that are passed on as they are typed, with their flags.
_TEXTS = {
    "GUIDE_BANDS": "pan-bands",
    "MASK_BAND": "mask-band",
    "MASK_VALUES": "mask-values",
    "MASK_BITS": "mask-bits",
    "GUIDE_MASK_BAND": "pan-mask-band",
    "GUIDE_MASK_VALUES": "pan-mask-values",
    "GUIDE_MASK_BITS": "pan-mask-bits",
    "BAND_WAVELENGTHS": "band-wavelengths",
    "BAD_BANDS": "bad-bands",
    "MAX_MEMORY": "max-memory",
}
_RASTER = QgsProcessing.SourceType.TypeRaster


def _number(name: str, label: str, least: float) -> Any:
    kind = QgsProcessingParameterNumber.Type.Double
    return QgsProcessingParameterNumber(name, label, kind, optional=True, minValue=least)


class Sharpen(Algorithm):
    def shortHelpString(self) -> str:
        return _HELP

    def initAlgorithm(self, config: Any = None) -> None:
        self._add_inputs()
        self.add_selection()
        self._add_masks()
        self._add_method()
        self.add(
            Destination("OUTPUT", "Sharpened cube", ["vrt", "tif", "img"]),
            "A .vrt is far smaller than a .tif or an ENVI .img, but needs the folder beside it.",
        )
        self.add(
            Destination("QUALITY", "Quality", ["tif"], optional=True),
            "How much of the guide's detail each pixel got. It is loaded, but left unticked.",
        )
        self.add(
            Destination("UNCERTAINTY", "Expected error", ["tif"], optional=True, by_default=False),
            "The expected error of each band and place, on the cube's grid and in its units.",
        )
        self.add(
            QgsProcessingParameterFileDestination(
                "REPORT", "Report", "HTML files (*.html)", optional=True
            ),
            "One page with the verdict, pictures and each band's error.",
        )

    def _add_inputs(self) -> None:
        self.add(Cube("INPUT", "Hyperspectral cube"), "The image of many bands and large pixels.")
        self.add(
            QgsProcessingParameterFile("PRODUCT", "Or a product file", optional=True),
            "For what QGIS cannot open as one cube, such as a PRISMA .he5 or an EnMAP .zip. It "
            "counts before the layer above.",
        )
        self.add(
            QgsProcessingParameterMultipleLayers(
                "GUIDE", "Guide, unless the product has its own", _RASTER, optional=True
            ),
            "The sharp image of the same ground: one layer, or one for each band or tile.",
        )
        self.add(
            _number("RESOLUTION", "Pixel size", 0),
            "That of the result, in the guide's map units. The guide is averaged to it first. By "
            "default it is the guide's own.",
        )
        self.add_text(
            "GUIDE_BANDS",
            "Bands of the guide",
            "By number or name, as in 1-3 or B04,B08. By default all but quality and empty bands.",
        )
        self.add_text(
            "BAND_WAVELENGTHS",
            "Wavelength of each band",
            "If the cube states none: a list in nm, an even span such as 430-860, or a file.",
        )
        self.add_text(
            "BAD_BANDS", "Bad bands", "They are only interpolated. As in 104-113, or 1340-1450nm."
        )

    def _add_masks(self) -> None:
        kinds = [_RASTER, QgsProcessing.SourceType.TypeVectorPolygon]
        for name, image in (("MASK", "cube"), ("GUIDE_MASK", "guide")):
            self.add(
                QgsProcessingParameterMapLayer(
                    name, f"Mask for the {image}", optional=True, types=kinds
                ),
                f"Clouds and the like in the {image}: polygons, or a raster that is 0 elsewhere.",
                advanced=True,
            )
            self.add_text(
                f"{name}_BAND", f"Band of the {image}'s mask", "Its number or name. By default all."
            )
            self.add_text(
                f"{name}_VALUES",
                f"Masked values for the {image}",
                "For a raster of classes, those that hide the ground, as in 3,8-9.",
            )
            self.add_text(
                f"{name}_BITS",
                f"Masked bits for the {image}",
                "For a quality band, those that hide the ground, as in 3,4 for Landsat's.",
            )

    def _add_method(self) -> None:
        self.add(
            QgsProcessingParameterBoolean("TUNE", "Tune on this scene (needs torch)", True),
            "A little more accurate, for a few seconds more.",
            advanced=True,
        )
        self.add(
            QgsProcessingParameterFile("BUNDLE", "Or apply this bundle of weights", optional=True),
            "A .safetensors file from `rhopnn tune`.",
            advanced=True,
        )
        self.add(
            _number("GAMMA", "Bound on the spectral error", 0.01),
            "0.65 by default. Lower follows the cube more closely, noise included.",
            advanced=True,
        )
        self.add_text("MAX_MEMORY", "Most memory", "As in 4G. By default it follows what is free.")

    def processAlgorithm(
        self, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, str]:
        product = self.parameterAsFile(parameters, "PRODUCT", context)
        cube = None if product else self.parameterAsRasterLayer(parameters, "INPUT", context)
        if cube is None and not product:
            raise QgsProcessingException("Give the cube as a layer or as a product file.")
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
            "UNCERTAINTY": self.parameterAsOutputLayer(parameters, "UNCERTAINTY", context),
            "REPORT": self.parameterAsFileOutput(parameters, "REPORT", context),
        }
        given = {
            "quality": outputs["QUALITY"],
            "uncertainty": outputs["UNCERTAINTY"],
            "report": outputs["REPORT"],
        }
        for name, flag in _TEXTS.items():
            given[flag] = self.parameterAsString(parameters, name, context).strip()
        for name in filter(parameters.get, ("GAMMA", "RESOLUTION")):
            given[name.lower()] = self.parameterAsDouble(parameters, name, context)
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
