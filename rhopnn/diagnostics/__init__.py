"""`doctor` and `bench`: what works on this machine, and how fast."""
