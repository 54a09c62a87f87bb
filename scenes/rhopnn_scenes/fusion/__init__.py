"""From one low-resolution band to its sharpened pixels, on the host or on a GPU."""
