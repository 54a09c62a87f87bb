"""A local STAC item as an input. The fields of STAC 1.1 are read, and those of 1.0's extensions."""
