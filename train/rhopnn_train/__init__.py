"""Tuning in torch: network, losses, hysteresis schedule and rolling tuner."""
