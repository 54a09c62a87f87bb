"""The compact output: a virtual raster that mixes a few images. docs/compact.md describes it."""
