"""Tunes the network on a scene, under the hysteresis schedule."""
