"""The spectral components of a cube: which they are, and how the bands are mixed from them."""
