"""The network's shape, and the bundles that hold its weights."""
