"""Runs a pipeline's graph on a push-broom sensor's lines, as they arrive."""
