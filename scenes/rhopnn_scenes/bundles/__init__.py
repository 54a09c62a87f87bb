"""The shipped weights, and the bundles that hold tuned ones."""
