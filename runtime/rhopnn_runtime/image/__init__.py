"""Windows, separable filters and rounding."""
