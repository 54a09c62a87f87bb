"""Turns QGIS's layers into files that rhopnn can read."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr, osr
from qgis.core import (
    QgsFeatureRequest,
    QgsProcessingException,
    QgsRectangle,
    QgsVectorLayer,
)

_CELLS = 4000  # along the longer side of a mask that has no image to take its cells from


def _name(layer: Any) -> str:
    """QGIS names a layer after the end of its URL, with any token."""
    return str(layer.name()).partition("?")[0]


def file_of(layer: Any, feedback: Any) -> str:
    if layer.providerType() != "gdal":
        raise QgsProcessingException(
            f"The layer {_name(layer)} is not a raster file. Export it as a GeoTIFF first."
        )
    if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():
        feedback.pushWarning(
            f"rhopnn uses the CRS in the file of {_name(layer)}, not the one assigned in QGIS."
        )
    source = str(layer.source())
    return source if Path(source).exists() else source.split("|")[0]  # drops QGIS's own options


def label_with_wavelengths(path: str, bands: list[dict[str, Any]]) -> None:
    """QGIS labels a band with its name alone, which rhopnn has kept as it was in the cube."""
    if (cube := gdal.Open(path)) is None:
        return
    for number, band in enumerate(bands, 1):
        name = cube.GetRasterBand(number).GetDescription()
        if band["wavelength"] and not re.search(r"\d\s*(nm|[uµ]m|nanomet|micro)", name, re.I):
            cube.GetRasterBand(number).SetDescription(f"{name} ({band['wavelength']:g} nm)".strip())


def mask_file(layer: Any, under: Any, path: Path, context: Any, feedback: Any) -> str | None:
    """Polygons are drawn into `path`, with cells as large as those of the image `under` them. None
    if no polygon lies on that image."""
    if not isinstance(layer, QgsVectorLayer):
        return file_of(layer, feedback)
    crs = layer.crs() if under is None else under.crs()
    if not (crs.isValid() and layer.crs().isValid()):
        raise QgsProcessingException(f"The mask {_name(layer)} and its image both need a CRS.")
    request = QgsFeatureRequest().setDestinationCrs(crs, context.transformContext())
    shapes = [x.geometry() for x in layer.getFeatures(request) if x.hasGeometry()]
    box = shapes[0].boundingBox() if shapes else QgsRectangle()
    for shape in shapes:
        box.combineExtentWith(shape.boundingBox())
    if not shapes or (under is not None and not box.intersects(under.extent())):
        feedback.pushWarning(f"The mask {_name(layer)} has no polygon on the image.")
        return None
    if under is None:
        steps = (max(box.width(), box.height()) / _CELLS,) * 2
    else:
        box, steps = under.extent(), (under.rasterUnitsPerPixelX(), under.rasterUnitsPerPixelY())
    _draw(shapes, box, steps, crs.toWkt(), path)
    return str(path)


def _draw(shapes: list[Any], box: Any, steps: tuple[float, ...], wkt: str, path: Path) -> None:
    reference = osr.SpatialReference(wkt)
    reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    in_memory = "MEM" if int(gdal.VersionInfo()) >= 3_110_000 else "Memory"
    store = ogr.GetDriverByName(in_memory).CreateDataSource("")
    polygons = store.CreateLayer("mask", reference)
    for shape in shapes:
        feature = ogr.Feature(polygons.GetLayerDefn())
        feature.SetGeometry(ogr.CreateGeometryFromWkb(bytes(shape.asWkb())))
        polygons.CreateFeature(feature)
    sizes = (max(math.ceil(n - 1e-6), 1) for n in (box.width() / steps[0], box.height() / steps[1]))
    image = gdal.GetDriverByName("GTiff").Create(
        str(path), *sizes, 1, gdal.GDT_Byte, ["COMPRESS=DEFLATE"]
    )
    image.SetGeoTransform((box.xMinimum(), steps[0], 0, box.yMaximum(), 0, -steps[1]))
    image.SetSpatialRef(reference)
    gdal.RasterizeLayer(image, [1], polygons, burn_values=[1], options=["ALL_TOUCHED=TRUE"])
    image.FlushCache()
