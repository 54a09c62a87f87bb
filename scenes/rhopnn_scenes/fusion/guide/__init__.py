"""Prepares the guide, and makes one sharp image of its bands for each image of the cube."""
