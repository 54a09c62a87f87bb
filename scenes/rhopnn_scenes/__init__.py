"""Whole scenes, with GDAL: formats, registration, fitting, bundles and quality. It has no torch."""
