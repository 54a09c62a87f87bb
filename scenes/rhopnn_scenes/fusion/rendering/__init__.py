"""From sharpened images to the stored pixels of each band, within the spectral bound."""
