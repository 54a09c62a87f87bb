"""How each method sharpens one image, which is a band or a component."""
