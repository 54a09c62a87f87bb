"""Scenes, sampling, back ends and quality indexes. Nothing here imports torch."""
