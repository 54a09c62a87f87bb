"""The losses that tuning lowers."""
