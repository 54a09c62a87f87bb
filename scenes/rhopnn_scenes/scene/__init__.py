"""A pair of images, with the geometry that was measured on it."""
