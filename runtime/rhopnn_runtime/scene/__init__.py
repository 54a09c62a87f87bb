"""A pair of images: opening it, choosing a subset, and the geometry that ties the two together."""
