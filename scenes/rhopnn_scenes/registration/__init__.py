"""Measures from the pixels how the HS lies against its guide, and how well the two agree."""
