"""Strict stand-ins for the NVIDIA stack. They compute for real, on the CPU."""
